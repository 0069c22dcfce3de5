/** The dashboard's listener, for the built-in worker and for `bkpr dashboard` alike. */
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/Bus.js"
import type { ListenError } from "../../../Bus/ListenError.js"
import * as ConnectionAcceptor from "../../Http/ConnectionAcceptor.js"
import * as HttpConnection from "../../Http/HttpConnection.js"
import * as SettingCheck from "../internal/SettingCheck.js"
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

export interface Settings extends DashboardRoutes.Access {
  readonly host: string
  readonly port: number
}

const LIMITS = { maxRequestSize: 1024 * 1024, readMillis: 10_000 }

export const check = ({ host, hosts, port = 8008, readOnly, token }: Options): Effect.Effect<Settings, ConfigError> =>
  Effect.all({
    host: SettingCheck.listenHost(host),
    token: LoginToken.isValid(token)
      ? Effect.succeed(token)
      : SettingCheck.invalid("token", "expected 16 to 512 ASCII characters, with no space"),
    port: SettingCheck.port("listen_port", port),
    hosts: SettingCheck.hosts(hosts),
    readOnly: Effect.succeed(readOnly)
  })

/** Succeeds with the page's URL, and serves it until the scope ends. */
export const serve = (settings: Settings): Effect.Effect<string, ListenError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const context = yield* Effect.context<Bus>()
    const handle = DashboardRoutes.make(settings, yield* DashboardData.make)
    const listen = yield* ConnectionAcceptor.make({
      maxConnections: 256,
      // A browser opens a new connection by itself, so idle ones close at once.
      letsClientsMove: false,
      limitDrain: (allClosed) => Effect.timeoutOption(Effect.interruptible(allClosed), "5 seconds")
    })
    const http = HttpConnection.make(LIMITS, (request) => Effect.provide(handle(request), context))
    const at = yield* listen("dashboard", { host: settings.host, port: settings.port }, http)
    if (!/^(127\.|\[::1\])/.test(at)) {
      yield* Effect.logWarning(`The dashboard listens on ${at} without TLS, so its token crosses the network in clear`)
    }
    return `http://${at.replace(/^(0\.0\.0\.0|\[::\]):/, "127.0.0.1:")}/`
  }).pipe(Effect.withTracerEnabled(false))
