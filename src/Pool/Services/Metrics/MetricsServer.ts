/** Serves a pool's /metrics and /health. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { createServer, type Server } from "node:http"
import type { AddressInfo, Socket } from "node:net"
import { reason } from "../../../Bus/Config/ConfigFile.js"
import * as RouteTable from "../../Http/RouteTable.js"
import { PoolError, type PoolStatus } from "../PoolApi.js"
import { problemsOf } from "./HealthCheck.js"
import { MetricsCollector } from "./MetricsCollector.js"
import { label, type Series } from "./MetricsSnapshot.js"
import * as PrometheusText from "./PrometheusText.js"

export interface Options {
  readonly host: string
  readonly port: number
  readonly status: Effect.Effect<PoolStatus>
  /** Whether the pool's own process is connected to the bus. */
  readonly isOnline: () => boolean
  readonly collector?: MetricsCollector | undefined
}

const MAX_CONNECTIONS = 64
/** Requests that one connection may send ahead of their responses. Node reads on while none is written. */
const MAX_PIPELINED = 16
const IDLE_MILLIS = 10_000

/** A process that is killed loses up to this much of its metrics. */
const COLLECT_EVERY = "5 seconds"

const PROBE_EVERY = "5 seconds"

const STATES = ["starting", "ready", "stopping", "crashed", "failed to boot"]

/** A worker's restart count falls when it loses a process, and a counter must not, so only increases are added. */
const restartCounter = (): (worker: string, count: number) => number => {
  const counts = new Map<string, { readonly last: number, readonly total: number }>()
  return (worker, count) => {
    const { last, total } = counts.get(worker) ?? { last: 0, total: 0 }
    counts.set(worker, { last: count, total: total + Math.max(count - last, 0) })
    return counts.get(worker)!.total
  }
}

const gauge = (name: string, help: string, value: number | boolean, labels: string = ""): Series =>
  ({ name, type: "gauge", help, labels, values: [Number(value)] })

type Reply = readonly [status: number, contentType: string, text: string]

const json = (status: number, body: object): Reply => [status, "application/json", `${JSON.stringify(body)}\n`]

const HEADERS = { "cache-control": "no-store", "allow": "GET, HEAD" }

const listen = (server: Server, { host, port }: Options): Effect.Effect<AddressInfo, PoolError, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.async<AddressInfo, PoolError>((resume) => {
      server.on("error", (error) => {
        const problem = `Cannot serve metrics on ${host} port ${port}: ${reason(error)}`
        resume(new PoolError({ message: `${problem}. See metrics_port and metrics_addr.` }))
      })
      server.listen(port, host, () => resume(Effect.succeed(server.address() as AddressInfo)))
    }),
    () => Effect.sync(() => server.close().closeAllConnections())
  )

export const start = (options: Options): Effect.Effect<MetricsCollector, PoolError, Scope.Scope> =>
  Effect.gen(function* () {
    const { collector = new MetricsCollector() } = options
    const countRestarts = restartCounter()

    const workerSeries = ({ children }: PoolStatus, worker: string): Array<Series> => {
      const own = children.filter((child) => child.worker === worker)
      const labels = label("worker", worker)
      const restarts = countRestarts(worker, own.reduce((sum, child) => sum + child.restarts, 0))
      const byState = STATES.map((state) => {
        const count = own.filter((child) => child.state === state).length
        return gauge("bkpr_processes", "Worker processes by state.", count, labels + label("state", state))
      })
      const total = gauge("bkpr_restarts_total", "Processes that were replaced without being asked.", restarts, labels)
      return [...byState, { ...total, type: "counter" }]
    }

    const metrics = Effect.gen(function* () {
      yield* collector.refresh
      const status = yield* options.status
      const workers = new Set(status.children.map(({ worker }) => worker))
      if (status.state === "running") collector.store.keepOnly(workers)
      const isOnline = options.isOnline()
      const text = yield* PrometheusText.render([
        gauge("bkpr_ready", "Whether /health answers 200.", problemsOf(status, isOnline, collector).length === 0),
        gauge("bkpr_bus_connected", "Whether the pool's own process is connected to its bus.", isOnline),
        ...[...workers].flatMap((worker) => workerSeries(status, worker)),
        ...collector.store.series()
      ], label("pool", status.pool))
      return [200, PrometheusText.CONTENT_TYPE, text] as const
    }).pipe((yield* Effect.makeSemaphore(1)).withPermits(1))

    const health = Effect.gen(function* () {
      // Only new processes are probed now. The others' last probes count, since an orchestrator waits only about 1 s.
      yield* collector.checkDelivery("unchecked")
      const problems = problemsOf(yield* options.status, options.isOnline(), collector)
      return json(problems.length === 0 ? 200 : 503, { ready: problems.length === 0, problems })
    })

    const findRoute = RouteTable.make<Effect.Effect<Reply>>([
      [["GET", "HEAD"], "/metrics", metrics],
      [["GET", "HEAD"], "/health", health]
    ])
    const answer = (method: string, url: string): Effect.Effect<Reply> => {
      const route = findRoute(method, url)
      if (route === undefined) return Effect.succeed(json(404, { error: "expected /metrics or /health" }))
      return route.target ?? Effect.succeed(json(405, { error: "expected GET" }))
    }

    const fork = yield* FiberSet.makeRuntime()
    const unanswered = new WeakMap<Socket, number>()
    const server = createServer((request, response) => {
      const { socket } = request
      const count = (change: 1 | -1): void => void unanswered.set(socket, (unanswered.get(socket) ?? 0) + change)
      if (unanswered.get(socket) === MAX_PIPELINED) return void socket.destroy()
      count(1)
      response.once("finish", () => count(-1))
      const fiber = fork(Effect.map(answer(request.method!, request.url!), ([status, type, text]) =>
        response.writeHead(status, { "content-type": type, ...HEADERS }).end(text)))
      response.once("close", () => fiber.unsafeInterruptAsFork(fiber.id()))
    }).setTimeout(IDLE_MILLIS)
    server.maxConnections = MAX_CONNECTIONS
    const { address, family, port } = yield* listen(server, options)
    const host = family === "IPv6" ? `[${address}]` : address
    yield* Effect.logInfo(`Serving /metrics and /health on http://${host}:${port}`)
    yield* Effect.forkScoped(Effect.forever(Effect.delay(collector.refresh, COLLECT_EVERY)))
    yield* Effect.forkScoped(Effect.forever(Effect.delay(collector.checkDelivery("all"), PROBE_EVERY)))
    return collector
  })
