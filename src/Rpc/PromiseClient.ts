/** The typed client for code that does not use Effect: promises, async iterables and callbacks. */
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
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import { online } from "../Bus/Online.js"
import * as Typed from "./Client.js"
import * as CustomProperties from "./internal/CustomProperties.js"
import type * as Method from "./Method.js"
import { InvalidRequest } from "./RpcError.js"
import type { Service } from "./Service.js"

/** Settings for one request. */
export interface Options extends Typed.CallOptions {
  /** Aborting cancels the call or the stream at its worker, and rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined
  /** Authentication data, for a backend bus. A router drops it. */
  readonly auth?: string | Redacted.Redacted | undefined
  /** User properties, such as a tenant, within the bounds of `Client.withProperties`. */
  readonly properties?: Typed.Properties | undefined
}

/** Ends a listener. */
export type Stop = () => void

/** A call. It rejects with one of the method's declared errors, or with an `RpcError.CallError`. */
export interface Call<P, A> {
  (params: P, options?: Options): Promise<A>
  /** Fire and forget: resolves once the broker has the request. */
  fire(params: P, options?: Options): Promise<void>
}

/** A notification: call it to send one. */
export interface Notify<P> {
  (params: P, options?: Options): Promise<void>
  /** Resolves once subscribed. What `listener` throws is logged, and it goes on listening. */
  listen(listener: (params: P) => void): Promise<Stop>
}

/** The client of a contract. Leaving a stream's `for await` loop cancels the stream. */
export type Client<S extends Service> = {
  readonly [K in Exclude<keyof S["methods"], "*">]: S["methods"][K] extends Method.Call<infer P, infer A> ? Call<P, A>
    : S["methods"][K] extends Method.Stream<infer P, infer A> ? (params: P, options?: Options) => AsyncIterable<A>
    : Notify<S["methods"][K]["Type"]["params"]>
}

/** An open bus. */
export interface Connection {
  /** The client of a service. */
  client<S extends Service>(service: S): Promise<Client<S>>
  /** Calls a method by its full name, with any JSON as params and result. */
  call(method: string, params?: unknown, options?: Options): Promise<unknown>
  /** Listens to one method's notifications, a service's (`"shop.cart.*"`) or all (`"*"`). */
  listen(pattern: string, listener: (notification: Typed.Notification) => void): Promise<Stop>
  /** `listener` hears whether the bus is connected: now, and at each change. */
  watch(listener: (isOnline: boolean) => void): Promise<Stop>
  /** Disconnects. What is pending, and every later request, rejects with a `BusError`. */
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

const runner = (runtime: Runtime.Runtime<Typed.Transport>): Run => async (effect, given) => {
  const options: Options = Predicate.isRecord(given) ? given : {}
  const problem = OptionCheck.problem(options, RULES)
  if (problem !== undefined) throw new InvalidRequest({ data: problem })
  const { signal } = options
  signal?.throwIfAborted()
  const fiber = Runtime.runFork(runtime, withOptions(effect, options))
  // Effect's own `signal` option never removes its listener, and one signal may serve many calls.
  const abort = (): void => fiber.unsafeInterruptAsFork(fiber.id())
  signal?.addEventListener("abort", abort)
  const exit = await Effect.runPromise(Fiber.await(fiber))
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

/** Opens a bus or another transport, such as `Bus.layer(url)`. It rejects with the layer's error. */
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
