/** The dashboard's listener, for the built-in worker and for `bkpr dashboard` alike. */
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Socket } from "node:net"
import type { Bus } from "../../../Bus/BusService.js"
import type { ListenError } from "../../../Bus/ListenError.js"
import type { Connection } from "../../Http/ConnectionServer.js"
import * as HttpConnection from "../../Http/HttpConnection.js"
import { hostNames, invalid, whole } from "../Gateway/GatewaySettings.js"
import * as PoolApi from "../PoolApi.js"
import * as DashboardData from "./DashboardData.js"
import * as DashboardRoutes from "./DashboardRoutes.js"
import * as LoginToken from "./LoginToken.js"

export interface Options {
  readonly host: string | undefined
  readonly port: number | undefined
  readonly hosts: ReadonlyArray<string> | undefined
  readonly token: Redacted.Redacted
  readonly readOnly: boolean
}

export interface Settings extends DashboardRoutes.Rules {
  readonly host: string
  readonly port: number
}

const LIMITS = { maxRequestSize: 1024 * 1024, readMillis: 10_000 }
const MAX_CONNECTIONS = 256

/** How long a stop waits for the requests that are under way. */
const DRAIN = "5 seconds"

export const check = (options: Options): Effect.Effect<Settings, ConfigError> =>
  Effect.gen(function* () {
    const { host = "127.0.0.1", hosts = [], port = 8008, readOnly, token } = options
    // Node reads an empty host as every interface.
    if (host === "") return yield* invalid("listen_addr", "expected an address")
    if (!LoginToken.isValid(token)) return yield* invalid("token", "expected 16 to 512 ASCII characters, with no space")
    return { host, port: yield* whole("listen_port", port, 0, 65_535), hosts: yield* hostNames(hosts), token, readOnly }
  })

/** Succeeds with the page's URL, and serves it until the scope ends. */
export const serve = (settings: Settings): Effect.Effect<string, ListenError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const context = yield* Effect.context<Bus>()
    const handle = DashboardRoutes.make(settings, yield* DashboardData.make)
    const run = yield* FiberSet.makeRuntime<never>()
    const http = HttpConnection.make(
      LIMITS,
      (request) => Effect.provide(handle(request), context),
      (effect) => run(Effect.interruptible(effect), { immediate: true })
    )
    const sessions = new Map<Socket, Connection>()
    const empty = Effect.unsafeMakeLatch(true)
    const accept = (socket: Socket): void => {
      socket.on("error", () => {})
      if (sessions.size >= MAX_CONNECTIONS) return void socket.destroy()
      empty.unsafeClose()
      sessions.set(socket, http(socket.setNoDelay(true)))
      socket.resume().once("close", () => sessions.delete(socket) && sessions.size === 0 && empty.unsafeOpen())
    }
    const { at } = yield* Effect.acquireRelease(
      PoolApi.listen("dashboard", { host: settings.host, port: settings.port }, accept),
      Effect.fnUntraced(function* ({ release }) {
        yield* release
        // A browser opens a new connection by itself, so idle ones close at once.
        for (const session of sessions.values()) session.drain(false)
        yield* Effect.timeoutOption(Effect.interruptible(empty.await), DRAIN)
        for (const socket of sessions.keys()) socket.destroy()
      })
    )
    if (!/^(127\.|\[::1\])/.test(at)) {
      yield* Effect.logWarning(`The dashboard listens on ${at} without TLS, so its token crosses the network in clear`)
    }
    return `http://${at.replace(/^(0\.0\.0\.0|\[::\]):/, "127.0.0.1:")}/`
  }).pipe(Effect.withTracerEnabled(false))
