/**
 * Calls services from code that does not use Effect, in Node or in a browser.
 *
 * `PromiseClient.connect` opens a connection, which makes typed clients from the same contracts. Calls are promises,
 * streams are async iterables, and notifications go to callbacks. In Effect code, use `Client`.
 */
declare module "./PromiseClient.js" {}

import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { BusError } from "../Bus/BusError.js"
import { Bus } from "../Bus/BusService.js"
import { online } from "../Bus/ConnectionStreams.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import * as Typed from "./Client.js"
import * as CustomProperties from "./internal/CustomProperties.js"
import { renewRootFibers } from "./internal/EffectInternals.js"
import type * as Method from "./Method.js"
import { InvalidRequest } from "./RpcError.js"
import type { Service } from "./Service.js"

/** The options of one request, given after its params. One of a wrong type rejects with `InvalidRequest`. */
export interface Options extends Typed.CallOptions {
  /** Aborting it cancels the call or the stream, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined
  /**
   * Authentication data, which a handler reads as `request.auth`. A router drops it, so it is of no use on a frontend
   * bus.
   */
  readonly auth?: string | Redacted.Redacted | undefined
  /** Up to 8 user properties, such as a tenant, as with `Client.withProperties`. */
  readonly properties?: Typed.Properties | undefined
}

/** What `listen` and `watch` resolve with. Call it to stop the listener; closing the connection stops them all. */
export type Stop = () => void

/** A call on a promise client. Call it to await the answer, or use `fire` to send it and go on. */
export interface Call<P, A> {
  /**
   * Sends the call to one worker, and resolves with its result. It rejects with one of the method's declared errors or
   * with an `RpcError.CallError`, which you can tell apart with `instanceof`.
   */
  (params: P, options?: Options): Promise<A>
  /** Sends the call without waiting for an answer, and resolves once the broker has it. */
  fire(params: P, options?: Options): Promise<void>
}

/** A notification on a promise client. Call it to send one, or use `listen` to receive them. */
export interface Notify<P> {
  /** Sends the notification to whoever is listening now. It resolves even if nobody is. */
  (params: P, options?: Options): Promise<void>
  /**
   * Calls `listener` for each such notification, and resolves once subscribed. If the listener throws, that is logged
   * and it goes on listening.
   */
  listen(listener: (params: P) => void): Promise<Stop>
}

/**
 * The typed client that `connection.client` gives for the contract `S`, with one function for each method. Use it to
 * type a variable that holds one, as in `PromiseClient.Client<typeof Cart>`. Leaving a stream's `for await` loop
 * cancels the stream.
 */
export type Client<S extends Service> = {
  readonly [K in Exclude<keyof S["methods"], "*">]: S["methods"][K] extends Method.Call<infer P, infer A> ? Call<P, A>
    : S["methods"][K] extends Method.Stream<infer P, infer A> ? (params: P, options?: Options) => AsyncIterable<A>
    : Notify<S["methods"][K]["Type"]["params"]>
}

/**
 * An open bus or other transport, from `PromiseClient.connect`. Share one across your program, and close it at the end.
 */
export interface Connection {
  /** Makes a typed client for a contract. It works until the connection is closed. */
  client<S extends Service>(service: S): Promise<Client<S>>
  /** Calls a method by its full name, with any JSON as params and result. With a contract, use `client`. */
  call(method: string, params?: unknown, options?: Options): Promise<unknown>
  /**
   * Listens for the notifications of one method, of a service (`"shop.cart.*"`) or of all services (`"*"`). It resolves
   * once subscribed.
   */
  listen(pattern: string, listener: (notification: Typed.Notification) => void): Promise<Stop>
  /** Tells `listener` whether the bus is connected: now, and at each change. It rejects over HTTP or a socket. */
  watch(listener: (isOnline: boolean) => void): Promise<Stop>
  /**
   * Disconnects and stops the listeners. Pending and later requests reject: on a bus with a `BusError`, and otherwise
   * with a `TransportError`.
   */
  close(): Promise<void>
}

type Run = <A>(effect: Effect.Effect<A, unknown, Typed.Transport>, options?: Options) => Promise<A>
type Source<A> = Effect.Effect<Stream.Stream<A, unknown, Typed.Transport>, unknown, Typed.Transport | Scope.Scope>
type Listen = <A>(source: Source<A>, listener: (item: A) => void) => Promise<Stop>

/** Throws the error itself, not Effect's wrapper, so that `instanceof` works. */
const unwrap = <A>(exit: Exit.Exit<A, unknown>, signal?: AbortSignal): A => {
  if (Exit.isSuccess(exit)) return exit.value
  if (!Cause.isInterruptedOnly(exit.cause)) throw Cause.squash(exit.cause)
  throw signal?.aborted ? signal.reason : new BusError({ reason: "Closed", message: "The bus is closed" })
}

const RULES: Readonly<Record<string, OptionCheck.Rule>> = {
  // As for `fetch`, null is no signal.
  signal: ["an AbortSignal", (value) => value === null || Predicate.hasProperty(value, "throwIfAborted")],
  auth: [
    "a string, plain or in Redacted.make",
    (value) => typeof (Redacted.isRedacted(value) ? Redacted.value(value) : value) === "string"
  ],
  properties: CustomProperties.RULE
}

const withOptions = <A, E, R>(effect: Effect.Effect<A, E, R>, options: Options): Effect.Effect<A, E, R> => {
  const { auth, properties } = options
  const sent = properties === undefined ? effect : Typed.withProperties(effect, properties)
  return auth === undefined ? sent : Typed.withAuth(sent, typeof auth === "string" ? Redacted.make(auth) : auth)
}

const exitOf = <A, E>(fiber: Fiber.RuntimeFiber<A, E>): Promise<Exit.Exit<A, E>> =>
  new Promise((resolve) => fiber.addObserver(resolve))

const runner = (runtime: Runtime.Runtime<Typed.Transport>): Run => async (effect, given) => {
  const options: Options = Predicate.isRecord(given) ? given : {}
  const problem = OptionCheck.problem(options, RULES)
  if (problem !== undefined) throw new InvalidRequest({ data: problem })
  const { signal } = options
  signal?.throwIfAborted()
  renewRootFibers()
  const fiber = Runtime.runFork(runtime, withOptions(effect, options))
  // Effect's own `signal` option never removes its listener, and one signal may serve many calls.
  const abort = (): void => fiber.unsafeInterruptAsFork(fiber.id())
  signal?.addEventListener("abort", abort)
  const exit = await exitOf(fiber)
  signal?.removeEventListener("abort", abort)
  return unwrap(exit, signal)
}

async function* iterate<A>(run: Run, stream: Stream.Stream<A, unknown>, options?: Options): AsyncGenerator<A> {
  const scope = await run(Scope.make())
  try {
    const pull = Effect.optionFromOptional(Effect.mapError(
      await run(Scope.extend(Stream.toPull(stream), scope), options),
      Option.getOrElse(() => new Cause.NoSuchElementException())
    ))
    for (let next = await run(pull, options); Option.isSome(next); next = await run(pull, options)) yield* next.value
  } finally {
    await run(Scope.close(scope, Exit.void))
  }
}

const listening = (run: Run, scope: Scope.Scope): Listen => async (source, listener) => {
  if (typeof listener !== "function") throw new TypeError("The listener is not a function")
  const subscribed = Effect.unsafeMakeLatch()
  const deliver = (item: Parameters<typeof listener>[0]): Effect.Effect<void> =>
    Effect.catchAllCause(Effect.sync(() => listener(item)), (cause) => Effect.logError("A listener threw", cause))
  const fiber = await run(source.pipe(
    Effect.zipLeft(subscribed.open),
    Effect.flatMap((items) =>
      Effect.catchAll(Stream.runForEach(items, deliver), (error) => Effect.logError("A listener has ended", error))
    ),
    Effect.scoped,
    Effect.forkIn(scope)
  ))
  await run(Effect.raceFirst(subscribed.await, Fiber.join(fiber)))
  return () => fiber.unsafeInterruptAsFork(fiber.id())
}

const member = (run: Run, listen: Listen, kind: Method.Method["kind"], typed: unknown): unknown => {
  if (kind === "stream") {
    const open = typed as (params: unknown, options?: Options) => Stream.Stream<unknown, unknown>
    return (params: unknown, options?: Options) => iterate(run, open(params, options), options)
  }
  const send = typed as Typed.Call<unknown, unknown, unknown> & Typed.Notify<unknown>
  return Object.assign(
    (params: unknown, options?: Options) => run(send(params, options), options),
    kind === "call"
      ? { fire: (params: unknown, options?: Options) => run(send.fire(params, options), options) }
      : { listen: (listener: (params: unknown) => void) => listen(send.listen, listener) }
  )
}

const watched: Source<boolean> = Effect.flatMap(Effect.serviceOption(Bus), Option.match({
  onNone: () => Effect.fail(new BusError({ reason: "Invalid", message: "Only a bus can be watched" })),
  onSome: (bus) => Effect.succeed(Stream.provideService(online, Bus, bus))
}))

/**
 * Opens a transport for code that uses promises. Give it a `Bus` layer, `JsonRpc.layerHttp` or `JsonRpc.layerSocket`.
 *
 * It resolves once the layer is ready, and rejects with the layer's error. The connection stays open until you call
 * `close`. In Effect code, provide the layer and use `Client.make`.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Bus, Method, PromiseClient, Service } from "effect-beekeeper"
 *
 * const Prices = Service.make("shop.prices", {
 *   get: Method.call({ params: Schema.String, result: Schema.Number })
 * })
 *
 * const connection = await PromiseClient.connect(Bus.layer("mqtt://localhost:1883"))
 * try {
 *   const prices = await connection.client(Prices)
 *   console.log(await prices.get("honey"))
 * } finally {
 *   await connection.close()
 * }
 * ```
 */
export const connect = async <E>(bus: Layer.Layer<Typed.Transport, E>): Promise<Connection> => {
  if (!Layer.isLayer(bus as unknown)) throw new TypeError("PromiseClient.connect takes a layer, such as Bus.layer(url)")
  const scope = Effect.runSync(Scope.make())
  const close = Scope.close(scope, Exit.void)
  const opened = Effect.onError(Scope.extend(Layer.toRuntime(bus), scope), () => close)
  const run = runner(unwrap(await Effect.runPromiseExit(opened)))
  const listen = listening(run, scope)
  return {
    client: async <S extends Service>(service: S) => {
      const members = Object.entries(await run(Typed.make(service)))
        .map(([key, typed]) => [key, member(run, listen, service.methods[key]!.kind, typed)])
      return Object.fromEntries(members) as Client<S>
    },
    call: (method, params, options) => run(Typed.call(method, params, options), options),
    listen: (pattern, listener) => listen(Typed.listen(pattern), listener),
    watch: (listener) => listen(watched, listener),
    close: () => run(close)
  }
}
