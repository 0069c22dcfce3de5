/** `bkpr dashboard`: serves the dashboard from this process until it is stopped. */
import * as ConfigError from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Signals from "../../Pool/Process/Signals.js"
import * as DashboardServer from "../../Pool/Services/Dashboard/DashboardServer.js"
import * as LoginToken from "../../Pool/Services/Dashboard/LoginToken.js"
import { type BusFlags, withBus } from "../internal/BusConnection.js"
import { usage } from "../internal/CliError.js"
import { print, toJson } from "../internal/TerminalOutput.js"

interface Flags extends BusFlags {
  readonly host: string | undefined
  readonly port: number | undefined
  readonly hosts: string | undefined
  readonly readOnly: boolean
}

/** What each setting of the worker is called here. */
const NAMES: Readonly<Record<string, string>> = {
  listen_addr: "--host",
  listen_port: "--port",
  hosts: "--hosts",
  token: "BEEKEEPER_DASHBOARD_TOKEN"
}

export const run = (flags: Flags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const given = process.env.BEEKEEPER_DASHBOARD_TOKEN || undefined
    const token = given === undefined ? LoginToken.generate() : Redacted.make(given)
    const settings = yield* Effect.mapError(
      DashboardServer.check({ ...flags, hosts: flags.hosts?.split(",").map((name) => name.trim()), token }),
      (error) => usage(`${ConfigError.isInvalidData(error) ? `${NAMES[error.path[0]!]}: ` : ""}${error.message}`)
    )
    yield* Effect.gen(function* () {
      const stopAsked = Effect.unsafeMakeLatch()
      yield* Signals.onStop(() => stopAsked.unsafeOpen())
      const address = yield* DashboardServer.serve(settings)
      const url = given === undefined ? LoginToken.link(address, token) : address
      yield* print(flags.json ? toJson({ url }) : `The dashboard is at ${url}`)
      yield* stopAsked.await
    }).pipe(withBus(flags, true))
  })
