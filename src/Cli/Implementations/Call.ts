/** `bkpr call`, and the sending of a request, which `fire` and `notify` share. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import { text } from "node:stream/consumers"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection } from "../../Bus/Driver.js"
import { printable, quote, shorten } from "../../Bus/internal/SafeText.js"
import { methodsOf } from "../../Pool/Services/Registry/Client/ServiceDiscovery.js"
import * as Client from "../../Rpc/Client.js"
import * as LongInteger from "../../Rpc/Codec/Json/LongInteger.js"
import * as ExactJsonClient from "../../Rpc/internal/ExactJsonClient.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import type { CallError } from "../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../Worker/internal/BuiltInAuth.js"
import { type BusFlags, statuses, withBus } from "../internal/BusConnection.js"
import { type CliError, failure, usage } from "../internal/CliError.js"
import { print, toJson } from "../internal/TerminalOutput.js"

export interface Flags extends BusFlags {
  readonly method: string
  readonly params: string | undefined
  readonly auth: string | undefined
  readonly timeout?: number | undefined
}

/** The longest that each of the two questions about a method's kind holds a call up. */
const DISCOVERY = "1 second"

const paramsOf = (given: string | undefined): Effect.Effect<unknown, CliError> =>
  given === undefined
    ? Effect.succeed(null)
    : Effect.tryMap(given === "-" ? Effect.promise(() => text(process.stdin)) : Effect.succeed(given), {
      try: (json): unknown => LongInteger.restore(JSON.parse(json), json),
      catch: () => usage(`The params are not JSON. Quote them for the shell, as in '{"a": 1}' or '"text"'.`)
    })

const explain = (error: CallError, json: boolean): Effect.Effect<never, CliError> => {
  const { code = null, data = null } = "code" in error ? error : {}
  const detail = error._tag === "ApplicationError" || error._tag === "TextCodeError"
    ? ` (code ${printable(shorten(`${code}`, 200))})${data === null ? "" : `: ${shorten(toJson(data), 2000)}`}`
    : ""
  return Effect.zipRight(
    json ? print(toJson({ error: { code, message: error.message, data } })) : Effect.void,
    failure(printable(error.message) + detail)
  )
}

export const send = (
  flags: Flags,
  request: (params: unknown, options: Client.CallOptions) => Effect.Effect<void, CallError, Bus>
): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    if (!MethodName.isMethodName(flags.method))
      return yield* usage(`${quote(flags.method)} is not service.method, of ${MethodName.NAME_RULE}`)
    const params = yield* paramsOf(flags.params)
    const given = flags.auth ?? (process.env.BEEKEEPER_AUTH || undefined)
    const sent = request(params, { timeout: flags.timeout === undefined ? undefined : flags.timeout * 1000 })
    const signed = flags.auth === undefined && flags.method.startsWith("_bkpr.")
      ? BuiltInAuth.withToken("BKPR_ADMIN")(sent)
      : Client.withAuth(sent, given === undefined ? undefined : Redacted.make(given))
    yield* withBus(flags)(Effect.catchAll(signed, (error) => explain(error, flags.json)))
  })

const keyOf = (method: string): string => method.slice(MethodName.serviceOf(method).length + 1)

/** Asked as a plain call, a stream answers once with all of its items, and an endless one never. */
const isStream = (method: string): Effect.Effect<boolean, never, Bus> =>
  Effect.gen(function* () {
    if ((yield* currentConnection).settings.forwardTo !== undefined || MethodName.isReserved(method)) return false
    const found = yield* Effect.orElseSucceed(statuses({}, DISCOVERY), () => [])
    const methods = yield* methodsOf(MethodName.serviceOf(method), found, DISCOVERY)
    const named = (key: string): string | undefined => methods?.find(({ name }) => name === key)?.kind
    return (named(keyOf(method)) ?? named(MethodName.ANY)) === "stream"
  })

export const run = (flags: Flags & { readonly stream: boolean }): Effect.Effect<void, Error> =>
  send(
    flags,
    Effect.fnUntraced(function* (params, options) {
      const { json, method } = flags
      if (!flags.stream && !(yield* isStream(method))) {
        return yield* print(toJson(yield* ExactJsonClient.call(method, params, options), json ? 0 : 2))
      }
      yield* Stream.runForEach(ExactJsonClient.stream(method, params, options), (item) => print(toJson(item)))
    })
  )
