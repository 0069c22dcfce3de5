// Ours against the peers, and the ratios that the project holds itself to.
import { Effect } from "effect"
import { alternate, type Contender, type Figures, ours, peer, type Trial } from "./Contenders.js"
import { residentMiB } from "./harness/Processes.js"
import { embedded, mosquitto, nats, TUNED } from "./harness/Servers.js"

export const TARGETS = {
  mosquittoSerial: { must: 1.25, goal: 1.6 },
  mosquittoConcurrent: { must: 1, goal: 1.15 },
  embeddedConcurrent: { must: 1.5, goal: 2 },
  stockMosquittoSerial: { must: 0.8, goal: 1 },
  workerMemory: { must: 1, goal: 1.3 }
} as const

export interface Comparison {
  readonly ratios: Record<keyof typeof TARGETS, number>
  /** By contender and load, such as "Moleculer, NATS, 64". */
  readonly calls: Record<string, Figures>
  readonly workerMiB: Record<string, number>
}

const GENERATOR = "effect-beekeeper, embedded, generator"

export const compare = (millis: number, rounds: number, withGenerator: boolean): Effect.Effect<Comparison> =>
  Effect.scoped(Effect.gen(function* () {
    const shared = yield* mosquitto(TUNED)
    const contenders: Record<string, Contender> = {
      ...withGenerator && { [GENERATOR]: yield* ours(yield* embedded()) },
      "effect-beekeeper, embedded": yield* ours(yield* embedded()),
      "Moleculer, NATS": yield* peer("moleculer", yield* nats),
      "effect-beekeeper, stock Mosquitto": yield* ours(yield* mosquitto([])),
      "effect-beekeeper, Mosquitto": yield* ours(shared),
      "Moleculer, Mosquitto": yield* peer("moleculer", shared),
      "NestJS, Mosquitto": yield* peer("nest", shared),
      "plain MQTT.js, Mosquitto": yield* peer("plain", shared)
    }
    const trials = [64, 1].flatMap((inFlight) =>
      Object.entries(contenders).map(([name, contender]): [string, Trial] => {
        const load = { millis, inFlight, size: 90 }
        return [`${name}, ${inFlight}`, [contender, name === GENERATOR ? { ...load, kind: "fiber" } : load]]
      })
    )
    const calls = yield* alternate(Object.fromEntries(trials), rounds)

    // Straight after a burst of its own, so that no worker has had longer than another to shrink.
    const afterLoad = (contender: Contender): Effect.Effect<number> =>
      Effect.map(contender.caller.ask({ millis: 2000, inFlight: 64, size: 90 }), () => residentMiB(contender.worker))
    const workerMiB = yield* Effect.all(
      Object.fromEntries(Object.entries(contenders).map(([name, each]) => [name, afterLoad(each)]))
    )

    const over = (a: string, b: string): number => calls[a]!.perSecond / calls[b]!.perSecond
    return {
      ratios: {
        mosquittoSerial: over("effect-beekeeper, Mosquitto, 1", "Moleculer, Mosquitto, 1"),
        mosquittoConcurrent: over("effect-beekeeper, Mosquitto, 64", "Moleculer, Mosquitto, 64"),
        embeddedConcurrent: over("effect-beekeeper, embedded, 64", "Moleculer, NATS, 64"),
        stockMosquittoSerial: over("effect-beekeeper, stock Mosquitto, 1", "effect-beekeeper, Mosquitto, 1"),
        workerMemory: workerMiB["Moleculer, Mosquitto"]! / workerMiB["effect-beekeeper, Mosquitto"]!
      },
      calls,
      workerMiB
    }
  }))
