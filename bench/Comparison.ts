// Ours against the peers.
import { Effect } from "effect"
import { alternate, type Contender, type Figures, ours, peer, type Trial } from "./Contenders.js"
import { residentMiB } from "./harness/Processes.js"
import { embedded, mosquitto, nats, TUNED } from "./harness/Servers.js"
import type { Load } from "./workload.js"

export interface Comparison {
  readonly ratios: Record<string, number>
  /** By contender and load, such as "Moleculer, NATS, 64". */
  readonly calls: Record<string, Figures>
  /** The same for a handler that returns its 90 bytes of params, with 64 in flight. */
  readonly echoes: Record<string, Figures>
  readonly workerMiB: Record<string, number>
}

export const compare = (millis: number, rounds: number, withEcho: boolean): Effect.Effect<Comparison> =>
  Effect.scoped(Effect.gen(function* () {
    const shared = yield* mosquitto(TUNED)
    const contenders: Record<string, Contender> = {
      "effect-beekeeper, embedded": yield* ours(yield* embedded()),
      "Moleculer, NATS": yield* peer("moleculer", yield* nats),
      "effect-beekeeper, stock Mosquitto": yield* ours(yield* mosquitto([])),
      "effect-beekeeper, Mosquitto": yield* ours(shared),
      "Moleculer, Mosquitto": yield* peer("moleculer", shared),
      "NestJS, Mosquitto": yield* peer("nest", shared),
      "plain MQTT.js, Mosquitto": yield* peer("plain", shared)
    }
    const trials = (load: Load, suffix: string): Array<[string, Trial]> =>
      Object.entries(contenders).map(([name, contender]) => [`${name}${suffix}`, [contender, load]])
    const orders = [64, 1].flatMap((inFlight) => trials({ millis, inFlight }, `, ${inFlight}`))
    const calls = yield* alternate(Object.fromEntries(orders), rounds)

    // Straight after a burst of its own, so that no worker has had longer than another to shrink.
    const afterLoad = (contender: Contender): Effect.Effect<number> =>
      Effect.map(contender.caller.ask({ millis: 2000, inFlight: 64 }), () => residentMiB(contender.worker))
    const workerMiB = yield* Effect.all(
      Object.fromEntries(Object.entries(contenders).map(([name, each]) => [name, afterLoad(each)]))
    )

    const echoTrials = Object.fromEntries(trials({ millis, inFlight: 64, size: 90 }, ""))
    const echoes = withEcho ? yield* alternate(echoTrials, Math.ceil(rounds / 3)) : {}

    const over = (a: string, b: string): number => calls[a]!.perSecond / calls[b]!.perSecond
    return {
      ratios: {
        mosquittoSerial: over("effect-beekeeper, Mosquitto, 1", "Moleculer, Mosquitto, 1"),
        mosquittoConcurrent: over("effect-beekeeper, Mosquitto, 64", "Moleculer, Mosquitto, 64"),
        embeddedConcurrent: over("effect-beekeeper, embedded, 64", "Moleculer, NATS, 64"),
        stockMosquittoSerial: over("effect-beekeeper, stock Mosquitto, 1", "effect-beekeeper, Mosquitto, 1"),
        workerMemory: workerMiB["Moleculer, NATS"]! / workerMiB["effect-beekeeper, embedded"]!
      },
      calls,
      echoes,
      workerMiB
    }
  }))
