/**
 * Decides who may call a worker. Every call and notification is checked before its handler runs.
 *
 * `Worker.layer` and `Gateway.local` require one of these layers. `allowAll` serves everyone, `layer` serves the
 * requests that pass your check, and `layerIdentity` also tells the handlers who is calling.
 */
declare module "./Authorization.js" {}

import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { NoInfer } from "effect/Types"
import * as Eager from "../Rpc/internal/Eager.js"
import type { NotAuthorized, NotLoggedIn } from "../Rpc/RpcError.js"
import type { Request } from "./Serving/Request.js"
import * as SharedScope from "./Serving/SharedScope.js"

/**
 * The function that you give to `layer` or `layerIdentity`. It runs for each request, before the method is looked up
 * and the params are decoded. Succeed to serve the request, or fail with `NotLoggedIn` or `NotAuthorized` to refuse it.
 */
export type Check<A = unknown, R = never> = (request: Request) => Effect.Effect<A, NotLoggedIn | NotAuthorized, R>

/** The services that a check provides to one request, if any. */
type Provided = Context.Context<never> | undefined

/**
 * The service that checks a worker's requests. If the compiler says that it is missing, provide
 * `Authorization.allowAll`, `Authorization.layer` or `Authorization.layerIdentity` to the worker's layer.
 */
export class Authorization extends Context.Tag("effect-beekeeper/Authorization")<Authorization, Check<Provided>>() {}

/** Each request brings its own scope. */
type Needs<R> = Exclude<R, Scope.Scope>

const noServices: Effect.Effect<Provided> = Effect.succeed(undefined)

/**
 * Serves every request. Use it in tests, for a public service, or where only trusted programs can reach the service. A
 * router or a gateway that exposes the service opens it to all of its clients, so use `layer` to restrict it there.
 */
export const allowAll: Layer.Layer<Authorization> = Layer.succeed(Authorization, () => noServices)

const make = <R>(check: Check<Provided, R>): Layer.Layer<Authorization, never, Needs<R>> =>
  Layer.effect(
    Authorization,
    Effect.zipWith(Effect.context<never>(), SharedScope.provided, (context, scope): Check<Provided> => {
      // The check runs under the request's span and scope, not under those of the layer's construction.
      const perRequest = scope === undefined ? [Tracer.ParentSpan, Scope.Scope] : [Tracer.ParentSpan]
      const services = Context.omit(...perRequest)(context) as Context.Context<R>
      return (request) => {
        const checked = check(request)
        return Eager.hasSucceeded(checked) ? checked : Effect.provide(checked, services)
      }
    })
  )

/**
 * Serves only the requests for which `check` succeeds.
 *
 * Use it when the handlers need not know who is calling; when they do, use `layerIdentity`. `request.auth` is only what
 * the caller claims, unless `request.vouchedBy` is set.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Authorization, RpcError } from "effect-beekeeper"
 *
 * // Serves the callers that have a session at a router, or a token that a gateway has verified.
 * const LoggedInOnly = Authorization.layer(({ vouchedBy }) =>
 *   vouchedBy === undefined ? new RpcError.NotLoggedIn() : Effect.void)
 * ```
 */
export const layer = <R = never>(check: Check<unknown, R>): Layer.Layer<Authorization, never, Needs<R>> =>
  make((request) => Eager.flatMap(check(request), () => noServices))

/**
 * The type of any class made with `Authorization.Identity`. You need it only to write a function that is generic over
 * such classes.
 */
export interface AnyIdentity {
  /** The identity's key. Its prefix is how types tell an identity from an ordinary service. */
  readonly Id: `effect-beekeeper/Identity/${string}`
}

/**
 * Declares a service that has its own value for each request, such as the current user. `layerIdentity` gives it its
 * value, and a handler reads it like any other service. For a service that all requests share, use `Context.Tag`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Authorization } from "effect-beekeeper"
 *
 * class CurrentUser extends Authorization.Identity("CurrentUser")<CurrentUser, { readonly name: string }>() {}
 *
 * const greet = Effect.map(CurrentUser, ({ name }) => `Hello, ${name}`)
 * ```
 */
export const Identity =
  <const Name extends string>(name: Name) =>
  <Self, Shape>(): Context.TagClass<Self, `effect-beekeeper/Identity/${Name}`, Shape> =>
    Context.Tag(`effect-beekeeper/Identity/${name}` as const)<Self, Shape>()

/**
 * What a worker's layer requires if its handlers use the identity `I`. If the compiler says that it is missing, provide
 * `Authorization.layerIdentity` for that identity.
 */
export interface Identifies<I> {
  /** For types only: it makes the requirement of each identity a different one. */
  readonly identifies: I
}

/**
 * Serves only the requests for which `check` succeeds, and gives each handler the check's result as the service `tag`.
 *
 * Use it when handlers need to know who is calling; otherwise `layer` is enough. Make the tag with
 * `Authorization.Identity`. If some methods are open to all, such as a login, make the identity an `Option`.
 *
 * @example
 * ```ts
 * import { Effect, Option, Redacted } from "effect"
 * import { Authorization, RpcError } from "effect-beekeeper"
 *
 * class UserId extends Authorization.Identity("UserId")<UserId, string>() {}
 *
 * // Without `vouchedBy`, `auth` would be whatever the caller chose to send.
 * const LoggedIn = Authorization.layerIdentity(UserId, ({ auth, vouchedBy }) =>
 *   vouchedBy !== undefined && Option.isSome(auth)
 *     ? Effect.succeed(Redacted.value(auth.value))
 *     : new RpcError.NotLoggedIn())
 * ```
 */
export const layerIdentity = <I extends AnyIdentity, A, R = never>(
  tag: Context.Tag<I, A>,
  check: Check<NoInfer<A>, R>
): Layer.Layer<Authorization | Identifies<I>, never, Needs<R>> => {
  const authorization = make((request) =>
    Eager.flatMap(check(request), (value) => Effect.succeed(Context.make(tag, value))))
  // `Identifies` exists in types alone.
  return authorization as Layer.Layer<Authorization | Identifies<I>, never, Needs<R>>
}
