import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import { Bus, Client, type RpcError } from "effect-beekeeper"
import { check, checkReceipt, type Item, itemsOf, type Load, obey, orderOf, type Sample, summarize } from "../workload.js"
import { Bench, Order } from "./contract.js"
import { TracerLayer } from "./tracer.js"

export type Command = Load & { readonly kind?: "fire" | "notify" | "paced" }

type Run = Effect.Effect<Sample, RpcError.CallError>

const [variant, url] = process.argv.slice(2)
const runtime = ManagedRuntime.make(Layer.merge(Bus.layer(url), variant === "traced" ? TracerLayer : Layer.empty))
const bench = await runtime.runPromise(Client.make(Bench))

/** The same loop as the peers', with `yield*` for `await`. */
const loop = <A, B>(
  { inFlight, millis }: Load,
  make: (number: number) => A,
  send: (params: A) => Effect.Effect<B, RpcError.CallError>,
  verify?: (params: A, reply: B) => void
): Run =>
  Effect.gen(function* () {
    const latencies: Array<number> = []
    const start = performance.now()
    let next = 0
    const one = Effect.gen(function* () {
      for (let before = performance.now(); before - start < millis; before = performance.now()) {
        const params = make(next++)
        const reply = yield* send(params)
        verify?.(params, reply)
        latencies.push(performance.now() - before)
      }
    })
    yield* Effect.all(Array.from({ length: inFlight }, () => one), { concurrency: "unbounded" })
    return summarize(latencies, performance.now() - start)
  })

/** The client validates it, so the constructor need not. */
const instanceOf = (number: number): Order => new Order(orderOf(number) as Order, { disableValidation: true })

const calls = (load: Load): Run =>
  load.size === undefined
    ? loop(load, instanceOf, bench.place, checkReceipt)
    : loop(load, itemsOf(load.size), bench.echo, check)

/** Counted at the worker. A call after each thousand keeps the sender from running ahead of it. */
const oneWay = (load: Load, send: (item: Item) => Effect.Effect<void, RpcError.CallError>): Run =>
  Effect.gen(function* () {
    const before = yield* bench.count()
    const start = performance.now()
    const sent = yield* loop(
      load,
      itemsOf(load.size!),
      (item) => item.id % 1000 === 0 ? Effect.zipRight(send(item), bench.count()) : send(item)
    )
    const count = (yield* bench.count()) - before
    if (count !== sent.count) return yield* Effect.dieMessage(`${sent.count} were sent, and ${count} arrived`)
    return { count, perSecond: count / (performance.now() - start) * 1000, p50: NaN, p99: NaN }
  })

/** One call each millisecond, whatever the replies do. Latency counts from when the call was due. */
const paced = ({ millis, size }: Load): Run =>
  Effect.gen(function* () {
    const itemOf = itemsOf(size!)
    const latencies: Array<number> = []
    // Finished fibers are not kept: collecting around thousands of them would show as latency.
    const ended = yield* Deferred.make<void, RpcError.CallError>()
    const start = performance.now()
    for (let id = 0; id < millis; id++) {
      while (performance.now() - start < id) yield* Effect.sleep(1)
      const item = itemOf(id)
      const call = Effect.flatMap(bench.slow(item), (reply) => {
        check(item, reply)
        return latencies.push(performance.now() - start - id) < millis
          ? Effect.void
          : Deferred.succeed(ended, undefined)
      })
      yield* Effect.fork(Effect.catchAllCause(call, (cause) => Deferred.failCause(ended, cause)))
    }
    const elapsed = performance.now() - start
    yield* ended
    return summarize(latencies, elapsed)
  })

const RUNS = {
  fire: (load: Load): Run => oneWay(load, bench.store.fire),
  notify: (load: Load): Run => oneWay({ ...load, inFlight: 1 }, bench.stored),
  paced
}

obey((command: Command) =>
  runtime.runPromise(command.kind === undefined ? calls(command) : RUNS[command.kind](command))
)
