/**
 * Calls services from Effect code.
 *
 * `Client.make` turns a contract into a typed client. Without a contract, `call`, `fire`, `notify` and `listen` work by
 * name. They all need a transport: a `Bus` layer, `JsonRpc.layerHttp` or `JsonRpc.layerSocket`. For code that does not
 * use Effect, see `PromiseClient`.
 */
declare module "./Client.js" {}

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

/** The options of one notification. You need them only to reach clients on another bus, such as browsers. */
export interface NotifyOptions {
  /**
   * Sends it through the routers: to everyone on the buses of a role (`"frontend"`), or to the sessions that
   * `RemoteSession.bind` has bound to a name there (`"frontend.user-7"`). Only a bus has addresses.
   */
  readonly address?: string | undefined
}

/** The options of one call or stream, given after its params. */
export interface CallOptions extends NotifyOptions {
  /**
   * How long to wait, in place of the method's or the client's timeout. Inside a handler, a call never gets more than
   * what is left of the request's own deadline.
   */
  readonly timeout?: Duration.DurationInput | undefined
}

/** A call on a typed client. Call it to wait for the answer, or use `fire` to send it and go on. */
export interface Call<P, A, E, Extra = never> {
  /**
   * Sends the call to one worker and waits for its result. It fails with one of the method's declared errors, or with
   * an `RpcError.CallError`. Interrupting it cancels the call.
   */
  (params: P, options?: CallOptions): Effect.Effect<A, E | Extra | CallError>
  /**
   * Sends the call without waiting for an answer, and succeeds once the broker has it. The handler's result or error
   * never reaches you. It has no deadline unless you give it a `timeout`.
   */
  fire(params: P, options?: CallOptions): Effect.Effect<void, Extra | CallError>
}

/** A notification on a typed client. Call it to send one, or use `listen` to receive them. */
export interface Notify<P, Extra = never> {
  /** Sends the notification to whoever is listening now. It succeeds even if nobody is. */
  (params: P, options?: NotifyOptions): Effect.Effect<void, Extra | CallError>
  /**
   * Subscribes, and succeeds with a stream of every such notification from then until the scope ends. One whose params
   * do not fit the schema is logged and skipped.
   */
  readonly listen: Effect.Effect<Stream.Stream<P, BusError>, BusError, Scope.Scope>
}

/**
 * The typed client that `Client.make` gives for the contract `S`, with one function for each method. Use it to type a
 * parameter or a service that holds a client, as in `Client.Client<typeof Cart>`. `Extra` is what its middleware may
 * fail with.
 */
export type Client<S extends Service, Extra = never> = {
  readonly [K in Exclude<keyof S["methods"], "*">]: S["methods"][K] extends Method.Call<infer P, infer A, infer E>
    ? Call<P, A, E, Extra>
    : S["methods"][K] extends Method.Stream<infer P, infer A, infer E>
      ? (params: P, options?: CallOptions) => Stream.Stream<A, E | Extra | CallError>
    : Notify<S["methods"][K]["Type"]["params"], Extra>;
}

/**
 * A function that runs around each request of a client, for retries, logging or a circuit breaker. Pass it to
 * `Client.make`.
 *
 * Each run of `next` sends the request anew. Of a stream, it wraps only the start. The errors `E` that it adds appear
 * in each method's type, and `Client.make` requires its services `R`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { type Client, RpcError } from "effect-beekeeper"
 *
 * const retry: Client.Middleware = (next) =>
 *   Effect.retry(next, { while: (error) => error instanceof RpcError.Overloaded, times: 3 })
 * ```
 */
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

/**
 * Makes a typed client for a contract. This is the usual way to call a service; without a contract, use `Client.call`.
 *
 * A client is cheap, and does not check that a worker is running. It works for as long as the layer of its transport is
 * open, so provide that layer around the code that uses the client, and not around `Client.make` alone.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Bus, Client, Method, Service } from "effect-beekeeper"
 *
 * const Prices = Service.make("shop.prices", {
 *   get: Method.call({ params: Schema.String, result: Schema.Number })
 * })
 *
 * const program = Effect.gen(function* () {
 *   const prices = yield* Client.make(Prices)
 *   yield* Effect.log(yield* prices.get("honey", { timeout: "2 seconds" }))
 * })
 *
 * await Effect.runPromise(Effect.provide(program, Bus.layer("mqtt://localhost:1883")))
 * ```
 */
export const make = <S extends Service, E = never, R = never>(service: S, options: {
  /** The timeout of every call and stream of this client, in place of those in the contract. */
  readonly timeout?: Duration.DurationInput | undefined
  /** Runs around each request that this client sends. */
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

/**
 * Calls a method by its full name, with any JSON as its params and its result.
 *
 * Use it in scripts, or for a service whose contract you do not have, such as one written in Perl. The result is not
 * checked against a schema, and an error that the service declares arrives as `RpcError.ApplicationError`. With a
 * contract, use `Client.make`. The default timeout is 60 seconds.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Client } from "effect-beekeeper"
 *
 * const price = Client.call("shop.prices.get", { sku: "honey" }, { timeout: "2 seconds" }).pipe(
 *   Effect.flatMap(Schema.decodeUnknown(Schema.Number))
 * )
 * ```
 */
export const call = (
  method: string,
  params?: unknown,
  options?: CallOptions
): Effect.Effect<unknown, CallError, Transport> => untyped(method, (stub) => stub.call(params, options))

/**
 * Sends a call by its full name without waiting for an answer, and succeeds once the broker has it. One worker runs it.
 * With a contract, use the method's own `.fire`; to reach every listener, use `Client.notify`.
 */
export const fire = (
  method: string,
  params?: unknown,
  options?: CallOptions
): Effect.Effect<void, CallError, Transport> => untyped(method, (stub) => stub.fire(params, options))

/**
 * Sends a notification by its full name, with any JSON as its params, to whoever is listening now. With a contract,
 * call the notification on a client from `Client.make`; for work that one worker must do, use `Client.fire`.
 */
export const notify = (
  method: string,
  params?: unknown,
  options?: NotifyOptions
): Effect.Effect<void, CallError, Transport> => untyped(method, (stub) => stub.notify(params, options))

/**
 * Subscribes to notifications by name: those of one method, of a service (`"shop.cart.*"`) or of all services (`"*"`).
 *
 * It succeeds once it is subscribed, with a stream that lasts until the scope ends. The stream fails if its reader
 * falls 10,000 notifications or 64 MiB behind. Params are not checked: for typed ones, use a notification's `.listen`
 * on a client from `Client.make`.
 *
 * @example
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { Client } from "effect-beekeeper"
 *
 * const audit = Effect.gen(function* () {
 *   const events = yield* Client.listen("shop.cart.*")
 *   yield* Stream.runForEach(events, ({ method, params }) => Effect.log(method, params))
 * }).pipe(Effect.scoped)
 * ```
 */
export const listen = (
  pattern: string
): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Transport | Scope.Scope> =>
  typeof pattern === "string"
    ? listenByName(pattern, false)
    : new BusError({ reason: "Invalid", message: "The pattern is not a string" })

/**
 * Sets the authentication data, such as a token, of every call and notification that an effect sends.
 *
 * A handler reads it as `request.auth`. A handler's own calls over a bus carry its caller's data by default, so use
 * this there only to act as someone else, or with `undefined` to send none. Over HTTP it goes as a bearer token. A
 * socket does not carry it, and a router drops it: see `RemoteSession.bind`.
 *
 * @example
 * ```ts
 * import { Config, Effect } from "effect"
 * import { Client } from "effect-beekeeper"
 *
 * const orders = Effect.gen(function* () {
 *   const token = yield* Config.redacted("SHOP_TOKEN")
 *   return yield* Client.withAuth(Client.call("shop.orders.list"), token)
 * })
 * ```
 */
export const withAuth: {
  /**
   * Sets the authentication data of every call and notification that the piped effect sends. A handler reads it as
   * `request.auth`, and passes it on in its own calls over a bus. `undefined` sends none.
   *
   * @example
   * ```ts
   * import { Redacted } from "effect"
   * import { Client } from "effect-beekeeper"
   *
   * const listOrders = (token: Redacted.Redacted) => Client.call("shop.orders.list").pipe(Client.withAuth(token))
   * ```
   */
  (auth: Redacted.Redacted | undefined): <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  /**
   * Sets the authentication data of every call and notification that `effect` sends. A handler reads it as
   * `request.auth`, and passes it on in its own calls over a bus. `undefined` sends none.
   *
   * @example
   * ```ts
   * import { Redacted } from "effect"
   * import { Client } from "effect-beekeeper"
   *
   * const listOrders = (token: Redacted.Redacted) => Client.withAuth(Client.call("shop.orders.list"), token)
   * ```
   */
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

/** Names and values for `Client.withProperties`. An `undefined` value removes a property that was set further out. */
export type Properties = Readonly<Record<string, string | undefined>>

/**
 * Adds user properties to every call and notification that an effect sends over a bus.
 *
 * Use them for values that are not part of the params, such as a tenant or a locale; for credentials, use
 * `Client.withAuth`. A handler reads them in `request.message.userProperties`, and its own calls do not pass them on.
 *
 * There may be 8, of 1,024 bytes each. Past that, or with a name that the protocol uses, a request fails with
 * `InvalidRequest`.
 *
 * @example
 * ```ts
 * import { Client } from "effect-beekeeper"
 *
 * const count = Client.withProperties(Client.call("shop.cart.count"), { tenant: "acme", locale: "en-GB" })
 * ```
 */
export const withProperties: {
  /**
   * Adds up to 8 user properties, such as a tenant, to every call and notification that the piped effect sends over a
   * bus. A handler reads them in `request.message.userProperties`.
   *
   * @example
   * ```ts
   * import { Client } from "effect-beekeeper"
   *
   * const count = Client.call("shop.cart.count").pipe(Client.withProperties({ tenant: "acme" }))
   * ```
   */
  (properties: Properties): <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  /**
   * Adds up to 8 user properties, such as a tenant, to every call and notification that `effect` sends over a bus. A
   * handler reads them in `request.message.userProperties`.
   *
   * @example
   * ```ts
   * import { Client } from "effect-beekeeper"
   *
   * const count = Client.withProperties(Client.call("shop.cart.count"), { tenant: "acme" })
   * ```
   */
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
