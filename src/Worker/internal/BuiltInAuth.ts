/** What the built-in services share: their reserved names, and the tokens that they ask for. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { createHash } from "node:crypto"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection } from "../../Bus/Driver.js"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import type { Method } from "../../Rpc/Method.js"
import { NotAuthorized } from "../../Rpc/RpcError.js"
import type { Service } from "../../Rpc/Service.js"
import * as Authorization from "../Authorization.js"
import type { Request } from "../Serving/Request.js"

export type TokenName = "BKPR_SYSTEM" | "BKPR_ADMIN" | "BKPR_ROUTER"

/** Declares the service `_bkpr.NAME`, which `Service.make` would refuse. */
export const service = <const Methods extends Record<string, Method>>(
  name: string,
  methods: Methods
): Service<Methods> => ({ name: `_bkpr.${name}`, methods })

/** A token guards against mistakes, not against someone who has the bus's password. */
export const tokenFor = (name: TokenName, salt: Redacted.Redacted): Redacted.Redacted =>
  Redacted.make(createHash("md5").update(name + Redacted.value(salt)).digest("base64").replace(/=+$/, ""))

/** The token on the current bus. */
export const token = (name: TokenName): Effect.Effect<Redacted.Redacted, never, Bus> =>
  Effect.map(currentConnection, ({ settings }) => tokenFor(name, settings.authSalt))

/** Sends the token as the `auth` of every call and notification in an effect. */
export const withToken = (name: TokenName) => <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R | Bus> =>
  Effect.flatMap(
    token(name),
    (auth) =>
      Effect.locallyWith(effect, CallContext.current, (context) => ({
        ...context,
        auth: Redacted.value(auth),
        vouchedBy: undefined,
        properties: undefined
      }))
  )

/** Serves the requests that carry the token, which may depend on the request. */
export const authorization = (
  needed: TokenName | ((request: Request) => TokenName)
): Layer.Layer<Authorization.Authorization, never, Bus> =>
  Layer.unwrapEffect(Effect.map(currentConnection, ({ settings }) => {
    const tokens: Partial<Record<TokenName, Redacted.Redacted>> = {}
    return Authorization.layer((request) => {
      const name = typeof needed === "string" ? needed : needed(request)
      const expected = Redacted.value(tokens[name] ??= tokenFor(name, settings.authSalt))
      const isRight = Option.exists(request.auth, (auth) => Redacted.value(auth) === expected)
      return isRight ? Effect.void : Effect.fail(new NotAuthorized())
    })
  }))
