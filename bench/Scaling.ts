// Other kinds of message, sizes, and crowds.
import { Effect, Layer, type Scope } from "effect"
import { Bus } from "effect-beekeeper"
import { alternate, type Contender, type Figures, ours, peer, type Trial } from "./Contenders.js"
import { residentMiB } from "./harness/Processes.js"
import { embedded, mosquitto, nats, TUNED } from "./harness/Servers.js"

export interface Scaling {
  readonly loads: Record<string, Figures>
  /** 1,000 calls a second to one worker whose handler waits 25 ms. */
  readonly sizing: Figures & { readonly workerMiB: number }
}

const range = (length: number): Array<number> => Array.from({ length }, (_, index) => index)

/** Ours on an embedded broker that also holds idle connections, each with ten subscriptions. */
const crowded = (connections: number): Effect.Effect<Contender, never, Scope.Scope> =>
  Effect.gen(function* () {
    const broker = yield* embedded()
    yield* Effect.forEach(
      range(connections),
      (index) =>
        Effect.flatMap(Layer.build(Bus.layer(broker.url)), (context) => {
          const filters = range(10).map((each) => `msg/backend/crowd/${index}/${each % 2 ? each : `${each}/#`}`)
          return Effect.provide(Effect.flatMap(Bus.Bus, (bus) => bus.subscribe(filters)), context)
        }),
      { concurrency: 20 }
    )
    return yield* ours(broker)
  }).pipe(Effect.orDie)

export const scale = (millis: number, rounds: number): Effect.Effect<Scaling> =>
  Effect.scoped(Effect.gen(function* () {
    const usual = { millis, inFlight: 64, size: 90 }
    const onBrokers = { embedded: yield* ours(yield* embedded()), Mosquitto: yield* ours(yield* mosquitto(TUNED)) }
    const paced = yield* alternate({ paced: [onBrokers.embedded, { ...usual, millis: 5000, kind: "paced" }] }, rounds)
    const sizing = { ...paced.paced, workerMiB: residentMiB(onBrokers.embedded.worker) }

    const commands = {
      "calls": usual,
      "fire and forget": { ...usual, kind: "fire" },
      "notifications": { ...usual, kind: "notify" },
      "1 KB": { ...usual, size: 1_000 },
      "10 KB": { ...usual, size: 10_000 },
      "1 MB, 4 in flight": { ...usual, size: 1_000_000, inFlight: 4 },
      "orders": { millis, inFlight: 64 },
      "orders, 1,000 in flight": { millis, inFlight: 1_000 },
      "orders, 10,000 in flight": { millis, inFlight: 10_000 }
    } as const
    const trials = Object.entries(onBrokers).flatMap(([broker, contender]) =>
      Object.entries(commands).map(([name, command]): [string, Trial] => [`${broker}: ${name}`, [contender, command]])
    )
    const moleculer = yield* peer("moleculer", yield* nats)
    const loads = yield* alternate({
      ...Object.fromEntries(trials),
      "Moleculer on NATS: 1 MB, 4 in flight": [moleculer, commands["1 MB, 4 in flight"]],
      "Moleculer on NATS: orders, 10,000 in flight": [moleculer, commands["orders, 10,000 in flight"]],
      "embedded: 100 connections, 1,000 subscriptions": [yield* crowded(100), usual],
      "embedded: 1,000 connections, 10,000 subscriptions": [yield* crowded(1000), usual]
    }, rounds)
    return { loads, sizing }
  }))
