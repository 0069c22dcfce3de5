/** Calling services: through a contract with `make`, or by name. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import { BusError } from "../Bus/BusError.js"
import { withoutNulls } from "../Bus/internal/BusOptionCheck.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import { quote } from "../Bus/internal/SafeText.js"
import * as CallContext from "./internal/CallContext.js"
import { type UntypedMiddleware, ClientStub } from "./internal/ClientStub.js"
import * as CustomProperties from "./internal/CustomProperties.js"
import { listenByName } from "./internal/ListenByName.js"
import * as MethodName from "./internal/MethodName.js"
import type * as MiddlewareTypes from "./internal/Middleware.js"
import * as Method from "./Method.js"
import { type CallError, InvalidRequest } from "./RpcError.js"
import type { Service } from "./Service.js"
import * as CurrentTransport from "./Transport/CurrentTransport.js"
import type { Transport } from "./Transport/CurrentTransport.js"
import type { Notification } from "./Transport/Transport.js"

export type { Transport } from "./Transport/CurrentTransport.js"
export type { Notification } from "./Transport/Transport.js"

/** Where a notification goes. */
export interface NotifyOptions {
  /**
   * Through the routers: to everyone on the buses of a role (`"frontend"`), or to the sessions that are bound to a
   * name there (`"frontend.user-7"`).
   */
  readonly address?: string | undefined
}

/** Settings for one call. */
export interface CallOptions extends NotifyOptions {
  /** Replaces the method's. In a handler, a call never gets more than what is left to the request. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** A client's side of a call. */
export interface Call<P, A, E, Extra = never> {
  (params: P, options?: CallOptions): Effect.Effect<A, E | Extra | CallError>
  /** Fire and forget: succeeds once the broker has the request. It has no deadline unless given a `timeout`. */
  fire(params: P, options?: CallOptions): Effect.Effect<void, Extra | CallError>
}

/** A client's side of a notification: call it to send one. */
export interface Notify<P, Extra = never> {
  (params: P, options?: NotifyOptions): Effect.Effect<void, Extra | CallError>
  /** Succeeds once subscribed, with every such notification from then until the scope ends. */
  readonly listen: Effect.Effect<Stream.Stream<P, BusError>, BusError, Scope.Scope>
}

/** The typed client of a contract. `Extra` is what its middleware may fail with. */
export type Client<S extends Service, Extra = never> = {
  readonly [K in Exclude<keyof S["methods"], "*">]: S["methods"][K] extends Method.Call<infer P, infer A, infer E>
    ? Call<P, A, E, Extra>
    : S["methods"][K] extends Method.Stream<infer P, infer A, infer E>
      ? (params: P, options?: CallOptions) => Stream.Stream<A, E | Extra | CallError>
    : Notify<S["methods"][K]["Type"]["params"], Extra>;
}

/** Runs around each request, and may run `next` again. Of a stream it wraps the start. */
export type Middleware<E = never, R = never> = MiddlewareTypes.Middleware<MiddlewareTypes.Info, CallError, E, R>

const member = (stub: ClientStub, kind: Method.Method["kind"]): unknown => {
  if (kind === "stream") return stub.stream.bind(stub)
  if (kind === "call") return Object.assign(stub.call.bind(stub), { fire: stub.fire.bind(stub) })
  return Object.assign(stub.notify.bind(stub), { listen: stub.listen })
}

/** The caller's own services, such as its scope and its span, win over those from when the client was made. */
const withFallbackContext = <E, R>(middleware: Middleware<E, R>, context: Context.Context<R>): UntypedMiddleware => {
  const fallback = Context.omit(Tracer.ParentSpan)(context)
  const wrap = middleware as UntypedMiddleware
  return <A, R2>(next: Effect.Effect<A, unknown, R2>, info: MiddlewareTypes.Info) =>
    Effect.mapInputContext(wrap(next, info), (own: Context.Context<R2>) => Context.merge(fallback, own))
}

const dieOfMisuse = (name: string, problem: string): Effect.Effect<never> =>
  Effect.die(new TypeError(`In Client.${name}, ${problem}`))

const problemWith = (service: Service | undefined, options: object): string | undefined => {
  if (typeof service?.name !== "string" || !Predicate.isRecord(service.methods)) {
    return "the service is not made by Service.make"
  }
  if (!Predicate.isObject(options)) return undefined
  return OptionCheck.problem(options, { timeout: OptionCheck.duration })
    ?? OptionCheck.problem(withoutNulls(options), { middleware: OptionCheck.ofType("function") })
}

/** A client of a service. It is cheap, and lasts as long as the layer of its bus or other transport. */
export const make = <S extends Service, E = never, R = never>(service: S, options: {
  /** Replaces the timeouts of the contract. */
  readonly timeout?: Duration.DurationInput | undefined
  readonly middleware?: Middleware<E, R> | undefined
} = {}): Effect.Effect<Client<S, Exclude<E, CallError | MiddlewareTypes.Declared>>, BusError, Transport | R> =>
  Effect.gen(function* () {
    const problem = problemWith(service, options)
    if (problem !== undefined) return yield* dieOfMisuse("make", problem)
    const methods = Object.entries(service.methods).filter(([key]) => key !== MethodName.ANY)
    const watchesWorkers = methods.some(([, method]) => method.idempotent || method.kind === "stream")
    const transport = yield* CurrentTransport.get(service.name, watchesWorkers)
    const nameOf = (key: string): string => transport.nameOf?.(service.name, key) ?? `${service.name}.${key}`
    const wrap = options.middleware ? withFallbackContext(options.middleware, yield* Effect.context<R>()) : undefined
    return Object.fromEntries(
      methods.map((
        [key, method]
      ) => [key, member(new ClientStub(transport, nameOf(key), method, wrap, options.timeout), method.kind)])
    ) as Client<S, Exclude<E, CallError | MiddlewareTypes.Declared>>
  })

const anyJson = Method.call({ params: Schema.Unknown, result: Schema.Unknown })

const untyped = <A>(
  method: string,
  use: (stub: ClientStub) => Effect.Effect<A, unknown>
): Effect.Effect<A, CallError, Transport> =>
  typeof method !== "string" ? new InvalidRequest({ data: "the method's name is not a string" }) : Effect.flatMap(
    CurrentTransport.get(method, false),
    (transport) =>
      (transport.nameOf === undefined ? MethodName.isMethodName(method) : method !== "")
        // With no declared error and no middleware, a stub fails only with the framework's errors.
        ? use(new ClientStub(transport, method, anyJson)) as Effect.Effect<A, CallError>
        : Effect.fail(new InvalidRequest({ data: `${quote(method)} is not service.method, of ${MethodName.NAME_RULE}` }))
  )

/** Calls a method by its full name, with any JSON as params and result. */
export const call = (
  method: string,
  params?: unknown,
  options?: CallOptions
): Effect.Effect<unknown, CallError, Transport> => untyped(method, (stub) => stub.call(params, options))

/** Fire and forget, by name. */
export const fire = (
  method: string,
  params?: unknown,
  options?: CallOptions
): Effect.Effect<void, CallError, Transport> => untyped(method, (stub) => stub.fire(params, options))

/** Sends a notification, by name. */
export const notify = (
  method: string,
  params?: unknown,
  options?: NotifyOptions
): Effect.Effect<void, CallError, Transport> => untyped(method, (stub) => stub.notify(params, options))

/** Listens for notifications: one method's, a service's (`"shop.cart.*"`) or all (`"*"`), until the scope ends. */
export const listen = (
  pattern: string
): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Transport | Scope.Scope> =>
  typeof pattern === "string"
    ? listenByName(pattern, false)
    : new BusError({ reason: "Invalid", message: "The pattern is not a string" })

/**
 * Sets the authentication data of every call and notification in an effect; `undefined` sends none. In a handler,
 * the default is that of the request.
 */
export const withAuth: {
  (auth: Redacted.Redacted | undefined): <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(effect: Effect.Effect<A, E, R>, auth: Redacted.Redacted | undefined): Effect.Effect<A, E, R>
} = dual(
  2,
  <A, E, R>(effect: Effect.Effect<A, E, R>, auth: Redacted.Redacted | undefined) => {
    const problem = OptionCheck.problem({ auth }, { auth: OptionCheck.redacted(Predicate.isString) })
    return problem !== undefined ? dieOfMisuse("withAuth", problem) : Effect.locallyWith(
      effect,
      CallContext.current,
      (context) => ({ ...context, auth: auth && Redacted.value(auth), vouchedBy: undefined, isAuthExplicit: true })
    )
  }
)

/** Names and values for `withProperties`. An `undefined` value removes the property. */
export type Properties = Readonly<Record<string, string | undefined>>

/**
 * Adds user properties, such as a tenant or a locale, to every call and notification that an effect sends over a bus.
 * A handler reads them in `request.message`, and they go no further by themselves. There may be 8, of 1,024 bytes
 * each; past that, or with a name that the protocol uses, a request fails with `InvalidRequest`.
 */
export const withProperties: {
  (properties: Properties): <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(effect: Effect.Effect<A, E, R>, properties: Properties): Effect.Effect<A, E, R>
} = dual(
  2,
  <A, E, R>(effect: Effect.Effect<A, E, R>, properties: Properties) => {
    const problem = OptionCheck.problem({ properties }, { properties: CustomProperties.RULE })
    if (problem !== undefined) return dieOfMisuse("withProperties", problem)
    return Effect.locallyWith(effect, CallContext.current, (context) => ({
      ...context,
      properties: Object.entries({ ...Object.fromEntries(context.properties ?? []), ...properties })
        .filter((entry): entry is [string, string] => entry[1] !== undefined)
    }))
  }
)
