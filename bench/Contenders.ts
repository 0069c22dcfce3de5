// A contender is a caller and a worker on a broker: three processes, or four with a gateway.
import { Effect, Record, type Scope } from "effect"
import { type Agent, agent, cpuMicros, pathOf } from "./harness/Processes.js"
import { pool, type Server } from "./harness/Servers.js"
import type { Command } from "./ours/caller.js"
import type { Sample } from "./workload.js"

export interface Contender {
  readonly caller: Agent
  readonly worker: number
  readonly broker: Server
  readonly gateway?: number
}

/** A sample, with the microseconds of CPU that each side spent on a call. */
export interface Measure extends Sample {
  readonly callerCpu: number
  readonly workerCpu: number
  readonly brokerCpu: number
  /** NaN where there is no gateway. */
  readonly gatewayCpu: number
}

export const peer = (name: string, broker: Server): Effect.Effect<Contender, never, Scope.Scope> =>
  Effect.gen(function* () {
    const worker = yield* agent(`bench/peers/${name}.js`, ["worker", broker.url])
    return { broker, worker: worker.pid, caller: yield* agent(`bench/peers/${name}.js`, ["caller", broker.url]) }
  })

/** The worker runs in a pool, as it would in production. */
export const ours = (broker: Server, variant?: "traced"): Effect.Effect<Contender, never, Scope.Scope> =>
  Effect.gen(function* () {
    const running = yield* pool([{ bus_id: "backend", url: broker.url }], {
      workers: { bench: { module: pathOf(`bench/ours/${variant ? "traced-worker" : "worker"}.js`) } }
    })
    const worker = (yield* running.children).find((child) => child.worker === "bench")!.pid!
    return { broker, worker, caller: yield* agent("bench/ours/caller.js", [variant ?? "plain", broker.url]) }
  })

export const measure = ({ broker, caller, gateway, worker }: Contender, command: Command): Effect.Effect<Measure> =>
  Effect.gen(function* () {
    const pids = [caller.pid, worker, broker.pid, ...gateway === undefined ? [] : [gateway]]
    const before = pids.map(cpuMicros)
    const sample = yield* caller.ask<Sample>(command)
    const [callerCpu, workerCpu, brokerCpu, gatewayCpu = NaN] = pids.map((pid, index) =>
      (cpuMicros(pid) - before[index]!) / sample.count
    )
    return { ...sample, callerCpu: callerCpu!, workerCpu: workerCpu!, brokerCpu: brokerCpu!, gatewayCpu }
  })

/** The median of each figure, with the spread of the rate. */
export interface Figures extends Measure {
  readonly lowest: number
  readonly highest: number
  readonly runs: ReadonlyArray<number>
}

export const median = (values: ReadonlyArray<number>): number => [...values].sort((a, b) => a - b)[values.length >> 1]!

const figuresOf = (measures: ReadonlyArray<Measure>): Figures => {
  const runs = measures.map(({ perSecond }) => Math.round(perSecond))
  // A figure that does not apply crosses IPC as null.
  const medians = Record.map(measures[0]!, (_, key) => median(measures.map((each) => each[key] ?? NaN)))
  return { ...medians, lowest: Math.min(...runs), highest: Math.max(...runs), runs }
}

const WARM_UP_CALLS = 20_000
const WARM_UP_RUNS = 3
const WARM_UP_MILLIS = 700

export type Trial = readonly [Contender, Command]

/** Warms each trial up, then runs them in turn, so that a noisy spell of the machine falls on all alike. */
export const alternate = <Name extends string>(
  trials: Record<Name, Trial>,
  rounds: number
): Effect.Effect<Record<Name, Figures>> =>
  Effect.gen(function* () {
    const all: ReadonlyArray<readonly [string, Trial]> = Object.entries(trials)
    const round = Effect.forEach(all, ([, trial]) => measure(...trial))
    // By count, because the compiler warms up by count: a slow start would otherwise get less of it.
    for (const [, [contender, command]] of all) {
      const warmUp = { ...command, millis: Math.max(command.millis, WARM_UP_MILLIS) }
      for (let count = 0, runs = 0; count < WARM_UP_CALLS && runs < WARM_UP_RUNS; runs++) {
        count += (yield* measure(contender, warmUp)).count
      }
    }
    const results = yield* Effect.replicateEffect(Effect.tap(round, () => process.stderr.write(".")), rounds)
    const figures = all.map(([name], index) => [name, figuresOf(results.map((each) => each[index]!))])
    return Object.fromEntries(figures)
  })
