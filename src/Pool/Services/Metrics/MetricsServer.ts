/** A pool's /metrics and /health. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { createServer, type IncomingMessage, type Server } from "node:http"
import type { AddressInfo, Socket } from "node:net"
import { reason } from "../../../Bus/Config/ConfigFile.js"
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

/** A process that is killed takes along at most what it has counted in this time. */
const COLLECT_EVERY = "5 seconds"

const PROBE_EVERY = "5 seconds"

const STATES = ["starting", "ready", "stopping", "crashed", "failed to boot"]

/** A place's count goes with it when the pool shrinks, so only what it gains is added. */
const restartCounter = (): (worker: string, count: number) => number => {
  const counts = new Map<string, { readonly last: number, readonly total: number }>()
  return (worker, count) => {
    const { last, total } = counts.get(worker) ?? { last: 0, total: 0 }
    counts.set(worker, { last: count, total: total + Math.max(count - last, 0) })
    return counts.get(worker)!.total
  }
}

const listen = (server: Server, { host, port }: Options): Effect.Effect<AddressInfo, PoolError, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.async<AddressInfo, PoolError>((resume) => {
      server.on("error", (error) => {
        const message = `Cannot serve metrics on ${host} port ${port}: ${
          reason(error)
        }. See metrics_port and metrics_addr.`
        resume(Effect.fail(new PoolError({ message })))
      })
      server.listen(port, host, () => resume(Effect.succeed(server.address() as AddressInfo)))
    }),
    () => Effect.sync(() => server.close().closeAllConnections())
  )

export const start = (options: Options): Effect.Effect<MetricsCollector, PoolError, Scope.Scope> =>
  Effect.gen(function* () {
    const { collector = new MetricsCollector() } = options
    const countRestarts = restartCounter()

    const page = Effect.gen(function* () {
      yield* collector.refresh
      const status = yield* options.status
      const workers = new Set(status.children.map(({ worker }) => worker))
      if (status.state === "running") collector.store.keepOnly(workers)
      const gauge = (name: string, help: string, value: number | boolean, labels: string = ""): Series => ({
        name,
        type: "gauge",
        help,
        labels,
        values: [Number(value)]
      })
      const own = [...workers].flatMap((worker): Array<Series> => {
        const children = status.children.filter((child) => child.worker === worker)
        const labels = label("worker", worker)
        const restarts = countRestarts(worker, children.reduce((sum, child) => sum + child.restarts, 0))
        return [
          ...STATES.map((state) =>
            gauge(
              "bkpr_processes",
              "Worker processes by state.",
              children.filter((child) => child.state === state).length,
              labels + label("state", state)
            )
          ),
          {
            ...gauge("bkpr_restarts_total", "Processes that were replaced without being asked.", restarts, labels),
            type: "counter"
          }
        ]
      })
      return yield* PrometheusText.render([
        gauge(
          "bkpr_ready",
          "Whether /health answers 200.",
          problemsOf(status, options.isOnline(), collector).length === 0
        ),
        gauge("bkpr_bus_connected", "Whether the pool's own process is connected to its bus.", options.isOnline()),
        ...own,
        ...collector.store.series()
      ], label("pool", status.pool))
    }).pipe((yield* Effect.makeSemaphore(1)).withPermits(1))

    const answer = Effect.fnUntraced(function* ({ method, url = "" }: IncomingMessage) {
      const path = url.split("?", 1)[0]
      const json = (code: number, body: object): readonly [number, string, string] => [
        code,
        "application/json",
        `${JSON.stringify(body)}\n`
      ]
      if (path !== "/metrics" && path !== "/health") return json(404, { error: "expected /metrics or /health" })
      if (method !== "GET" && method !== "HEAD") return json(405, { error: "expected GET" })
      if (path === "/metrics") return [200, PrometheusText.CONTENT_TYPE, yield* page] as const
      // Otherwise it answers at once from the last round trips, since an orchestrator waits only a second or so.
      yield* collector.checkDelivery("unchecked")
      const problems = problemsOf(yield* options.status, options.isOnline(), collector)
      return json(problems.length === 0 ? 200 : 503, { ready: problems.length === 0, problems })
    })

    const fork = yield* FiberSet.makeRuntime()
    const unanswered = new WeakMap<Socket, number>()
    const server = createServer((request, response) => {
      const { socket } = request
      const count = (change: 1 | -1): void => void unanswered.set(socket, (unanswered.get(socket) ?? 0) + change)
      if (unanswered.get(socket) === MAX_PIPELINED) return void socket.destroy()
      count(1)
      response.once("finish", () => count(-1))
      const fiber = fork(
        Effect.map(
          answer(request),
          ([code, type, body]) =>
            response.writeHead(code, { "content-type": type, "cache-control": "no-store", "allow": "GET, HEAD" }).end(
              body
            )
        )
      )
      response.once("close", () => fiber.unsafeInterruptAsFork(fiber.id()))
    }).setTimeout(IDLE_MILLIS)
    server.maxConnections = MAX_CONNECTIONS
    const { address, family, port } = yield* listen(server, options)
    yield* Effect.logInfo(
      `Serving /metrics and /health on http://${family === "IPv6" ? `[${address}]` : address}:${port}`
    )
    yield* Effect.forkScoped(Effect.forever(Effect.delay(collector.refresh, COLLECT_EVERY)))
    yield* Effect.forkScoped(Effect.forever(Effect.delay(collector.checkDelivery("all"), PROBE_EVERY)))
    return collector
  })
