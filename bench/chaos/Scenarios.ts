// The systems that the chaos run tests, and the faults that each can suffer.
import { Effect, Random, Schedule, type Scope } from "effect"
import { execFileSync } from "node:child_process"
import { freePort } from "../../examples/pool.js"
import { pathOf } from "../harness/Processes.js"
import { embedded, mosquitto, type Place, type Pool, pool, type Server, TUNED } from "../harness/Servers.js"
import type { Settings } from "./caller.js"

export type BrokerKind = "embedded" | "Mosquitto"

export interface Scenario {
  readonly callers: ReadonlyArray<Settings & { readonly prefix?: ReadonlyArray<string> }>
  /** Each returns once its fault is injected. */
  readonly faults: Record<string, Effect.Effect<unknown, never, Scope.Scope>>
  readonly pools: ReadonlyArray<Pool>
}

/** `settings` are added to the pool's. */
type Make = (kind: BrokerKind, runsFile: string, settings: object) => Effect.Effect<Scenario, never, Scope.Scope>

const brokerAt = (kind: BrokerKind, place: Place): Effect.Effect<Server, never, Scope.Scope> =>
  kind === "embedded" ? embedded(place) : mosquitto(TUNED, place)

const restartable = (
  kind: BrokerKind
): Effect.Effect<{ url: string, restart: Effect.Effect<void, never, Scope.Scope> }, never, Scope.Scope> =>
  Effect.gen(function* () {
    const place = { port: yield* freePort }
    let server = yield* brokerAt(kind, place)
    const restart = Effect.gen(function* () {
      yield* server.stop("SIGKILL")
      server = yield* brokerAt(kind, place)
    })
    return { url: server.url, restart }
  })

export const workers = (count: number, runsFile: string): object => ({
  chaos: { module: pathOf("bench/chaos/worker.js"), worker_count: count, runs_file: runsFile }
})

export const allReady = (running: Pool): Effect.Effect<unknown> =>
  Effect.repeat(running.children, {
    until: (all) => all.every(({ state }) => state === "ready"),
    schedule: Schedule.spaced(100)
  })

const kill = (running: Pool, name: string, count: number): Effect.Effect<void> =>
  Effect.gen(function* () {
    const victims = yield* Random.shuffle((yield* running.children).filter(({ worker }) => worker === name))
    for (const { pid } of [...victims].slice(0, count)) process.kill(pid!, "SIGKILL")
  })

/** Three workers and two routers on one host, with a caller on each bus. */
export const oneHost: Make = (kind, runsFile, settings) =>
  Effect.gen(function* () {
    const [backend, frontend] = [yield* restartable(kind), yield* restartable(kind)]
    const running = yield* pool(
      [{ bus_id: "backend", url: backend.url, default: true }, { bus_id: "frontend", url: frontend.url }],
      // A caller that never pauses is well past the rate that a router allows one client.
      {
        ...settings,
        workers: { ...workers(3, runsFile), router: { worker_count: 2, rate_limit: 0, anonymous_rate_limit: 0 } }
      }
    )
    return {
      pools: [running],
      callers: [
        { name: "direct", bus: { url: backend.url }, inFlight: 48 },
        { name: "routed", bus: { url: frontend.url, id: "frontend", forwardTo: "backend" }, inFlight: 32 }
      ],
      faults: {
        "kill a worker": kill(running, "chaos", 1),
        "kill every worker": kill(running, "chaos", 3),
        "kill a router": kill(running, "router", 1),
        "reload the pool": running.bkpr("reload"),
        "restart the backend broker": backend.restart,
        "restart the frontend broker": frontend.restart
      }
    }
  })

const ip = (line: string): Effect.Effect<void> =>
  Effect.sync(() => void execFileSync("ip", line.split(" "), { stdio: "pipe" }))

const namespace = (role: string): Effect.Effect<string, never, Scope.Scope> => {
  const name = `bkpr-${process.pid}-${role}`
  return Effect.acquireRelease(Effect.as(ip(`netns add ${name}`), name), () => ip(`netns delete ${name}`))
    .pipe(Effect.tap(ip(`-n ${name} link set lo up`)))
}

const KEEP_ALIVE_SECONDS = 2

/** Two pools and the broker, each in a network namespace of its own, with no way out. It takes root. */
export const threeHosts: Make = (kind, runsFile, settings) =>
  Effect.gen(function* () {
    const inside = (name: string): ReadonlyArray<string> => ["ip", "netns", "exec", name]
    const hub = yield* namespace("broker")
    yield* brokerAt(kind, { host: "0.0.0.0", port: 1883, prefix: inside(hub) })
    const pools = yield* Effect.forEach([1, 2], (index) =>
      Effect.gen(function* () {
        const host = yield* namespace(`pool${index}`)
        yield* ip(`-n ${hub} link add link${index} type veth peer name uplink netns ${host}`)
        yield* ip(`-n ${hub} address add 10.77.${index}.1/24 dev link${index}`)
        yield* ip(`-n ${host} address add 10.77.${index}.2/24 dev uplink`)
        yield* ip(`-n ${hub} link set link${index} up`)
        yield* ip(`-n ${host} link set uplink up`)
        const bus = { bus_id: "backend", host: `10.77.${index}.1`, keep_alive: KEEP_ALIVE_SECONDS }
        return yield* pool(
          [bus],
          { ...settings, pool_id: `pool${index}`, workers: workers(2, runsFile) },
          inside(host)
        )
      }))
    const cut = (index: number, seconds: number): Effect.Effect<unknown> =>
      Effect.all([
        ip(`-n ${hub} link set link${index} down`),
        Effect.sleep(seconds * 1000),
        ip(`-n ${hub} link set link${index} up`)
      ])
    return {
      pools,
      callers: [{ name: "direct", bus: { url: "mqtt://127.0.0.1" }, inFlight: 64, prefix: inside(hub) }],
      faults: {
        "cut a link for less than the keep-alive": Effect.flatMap(
          Random.nextIntBetween(1, 3),
          (index) => cut(index, 1)
        ),
        "cut a link for longer": Effect.flatMap(
          Random.nextIntBetween(1, 3),
          (index) => cut(index, KEEP_ALIVE_SECONDS * 3)
        ),
        "kill a worker": Effect.flatMap(Random.nextIntBetween(0, 2), (index) => kill(pools[index]!, "chaos", 1))
      }
    }
  })
