/** Who may call what. A worker serves nothing without one of these layers. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { NoInfer } from "effect/Types"
import * as Eager from "../Rpc/internal/Eager.js"
import type { NotAuthorized, NotLoggedIn } from "../Rpc/RpcError.js"
import type { Request } from "./Serving/Request.js"
import * as RequestScope from "./Serving/RequestScope.js"

/** Looks at a request before its method is looked up. To refuse it, fail with one of the two errors. */
export type Check<A = unknown, R = never> = (request: Request) => Effect.Effect<A, NotLoggedIn | NotAuthorized, R>

/** The services that a check provides to one request, if any. */
type Provided = Context.Context<never> | undefined

/** The check that every call and notification passes. Provide it with one of the layers here. */
export class Authorization extends Context.Tag("effect-beekeeper/Authorization")<Authorization, Check<Provided>>() {}

/** Each request brings its own scope. */
type Needs<R> = Exclude<R, Scope.Scope>

const noServices: Effect.Effect<Provided> = Effect.succeed(undefined)

/** Serves anyone who can reach the service. */
export const allowAll: Layer.Layer<Authorization> = Layer.succeed(Authorization, () => noServices)

const make = <R>(check: Check<Provided, R>): Layer.Layer<Authorization, never, Needs<R>> =>
  Layer.effect(
    Authorization,
    Effect.zipWith(Effect.context<never>(), RequestScope.provided, (context, scope): Check<Provided> => {
      // The check runs under the request's span and scope, not under those of the layer's construction.
      const perRequest = scope === undefined ? [Tracer.ParentSpan, Scope.Scope] : [Tracer.ParentSpan]
      const services = Context.omit(...perRequest)(context) as Context.Context<R>
      return (request) => {
        const checked = check(request)
        return Eager.isDone(checked) ? checked : Effect.provide(checked, services)
      }
    })
  )

/** Serves the requests for which `check` succeeds. */
export const layer = <R = never>(check: Check<unknown, R>): Layer.Layer<Authorization, never, Needs<R>> =>
  make((request) => Eager.flatMap(check(request), () => noServices))

/** Any class made with `Identity`. */
export interface AnyIdentity {
  readonly Id: `effect-beekeeper/Identity/${string}`
}

/**
 * The tag of a service that has a value for each request:
 * `class CurrentUser extends Authorization.Identity("CurrentUser")<CurrentUser, User>() {}`.
 */
export const Identity =
  <const Name extends string>(name: Name) =>
  <Self, Shape>(): Context.TagClass<Self, `effect-beekeeper/Identity/${Name}`, Shape> =>
    Context.Tag(`effect-beekeeper/Identity/${name}` as const)<Self, Shape>()

/** What a worker requires where its handlers use the identity `I`. Only `layerIdentity` provides it. */
export interface Identifies<I> {
  readonly identifies: I
}

/** Serves the requests for which `check` succeeds, and gives their handlers its result as the service `tag`. */
export const layerIdentity = <I extends AnyIdentity, A, R = never>(
  tag: Context.Tag<I, A>,
  check: Check<NoInfer<A>, R>
): Layer.Layer<Authorization | Identifies<I>, never, Needs<R>> => {
  const authorization = make((request) =>
    Eager.flatMap(check(request), (value) => Effect.succeed(Context.make(tag, value)))
  )
  // `Identifies` exists in types alone.
  return authorization as Layer.Layer<Authorization | Identifies<I>, never, Needs<R>>
}
