/** `bkpr broker`: runs the embedded broker until it is stopped. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as BrokerConfig from "../../Bus/Config/BrokerConfig.js"
import * as BusConfig from "../../Bus/Config/BusConfig.js"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import * as EmbeddedBrokers from "../../Pool/EmbeddedBrokers.js"
import * as Signals from "../../Pool/Process/Signals.js"
import { usage } from "../internal/CliError.js"

interface Flags {
  readonly configDir: string | undefined
  readonly host: string | undefined
  readonly port: number | undefined
  readonly json: boolean
}

/** The flags move a listener, and leave its logins and TLS in force. */
const plans = Effect.fnUntraced(function* ({ configDir, host, port }: Flags) {
  if (port !== undefined && (port < 0 || port > 65_535)) return yield* usage("--port must be from 0 to 65535")
  if (host === "") return yield* usage("--host needs an address")
  const folder = yield* ConfigFile.findFolder(configDir)
  const has = (kind: ConfigFile.Kind): boolean => folder !== undefined && ConfigFile.exists(folder, kind)
  const isMoved = host !== undefined || port !== undefined
  const configured: ReadonlyArray<BrokerConfig.BrokerSpec> = has("broker")
    ? (yield* BrokerConfig.load(folder)).brokers
    : has("bus")
    ? [yield* Effect.flatMap(BusConfig.select({ configDir: folder }), (bus) =>
        BrokerConfig.forBus(isMoved && !BrokerConfig.canServe(bus) ? { ...bus, url: undefined } : bus))]
    : [{ name: BrokerConfig.settings.broker.default, listeners: [{}] }]
  if (isMoved && configured.flatMap(({ listeners }) => listeners).length > 1) {
    return yield* usage(`--host and --port move one listener, and ${ConfigFile.NAMES.broker} in ${folder} has several`)
  }
  return configured.map((plan) => ({
    ...plan,
    listeners: plan.listeners.map((one) => ({ ...one, host: host ?? one.host, port: port ?? one.port }))
  }))
})

export const run = (flags: Flags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const stopAsked = Effect.unsafeMakeLatch()
    yield* Signals.onStop(() => stopAsked.unsafeOpen())
    for (const listener of yield* Effect.flatMap(plans(flags), EmbeddedBrokers.start)) {
      yield* Console.log(flags.json ? JSON.stringify(listener) : EmbeddedBrokers.describe(listener))
    }
    yield* stopAsked.await
  }).pipe(Effect.scoped)
