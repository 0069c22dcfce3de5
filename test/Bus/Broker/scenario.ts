import { it } from "@effect/vitest"
import { type Duration, Effect, Runtime, TestClock } from "effect"
import type * as Broker from "../../../src/Bus/Broker.js"
import { inMemory, listening } from "./support.js"

type InMemory = Effect.Effect.Success<ReturnType<typeof inMemory>>
type Listening = Effect.Effect.Success<ReturnType<typeof listening>>

/** A test of the engine in memory, on a clock that moves only by `pass`. */
export const onEngine = (
  name: string,
  body: (broker: InMemory & { pass: (time: Duration.DurationInput) => Promise<void> }) => Promise<void>,
  limits?: Broker.Limits
) =>
  it.scoped(name, () =>
    Effect.gen(function* () {
      const run = Runtime.runPromise(yield* Effect.runtime<never>())
      const broker = yield* inMemory(limits)
      yield* Effect.promise(() => body({ ...broker, pass: (time) => run(TestClock.adjust(time)) }))
    }))

/** A test through real sockets. */
export const onSockets = (
  name: string,
  body: (broker: Listening) => Promise<void>,
  options: { listeners?: Array<Broker.Listener>, limits?: Broker.Limits } = {}
) =>
  it.scopedLive(name, () =>
    Effect.flatMap(listening(options.listeners, options.limits), (broker) => Effect.promise(() => body(broker))))
