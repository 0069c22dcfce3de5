/** Getting a network connection: which broker to try, for how long, and when to try again. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { BusError } from "../BusError.js"
import { quote } from "../internal/SafeText.js"
import type { ConnectFields } from "./MqttJsAdapter.js"
import type { MqttSettings } from "./MqttSettings.js"
import { NetworkConnection } from "./NetworkConnection.js"
import { ReasonCode } from "./Packet/ReasonCode.js"
import type { Endpoint } from "./Socket/Endpoint.js"
import * as WillFallback from "./WillFallback.js"

/** The longest that one broker of a cluster may keep the others from being tried. */
const ATTEMPT_MILLIS = 10_000

const backOff = Schedule.exponential("50 millis").pipe(
  Schedule.union(Schedule.spaced("4 seconds")),
  Schedule.jitteredWith({ min: 0.5, max: 1.25 })
)

const TRANSIENT_REFUSALS: ReadonlyArray<number | undefined> = [
  ReasonCode.ServerUnavailable,
  ReasonCode.ServerBusy,
  ReasonCode.QuotaExceeded,
  0x9f // Connection rate exceeded
]

const isTransient = (error: BusError): boolean =>
  error.reason === "Unreachable" || TRANSIENT_REFUSALS.includes(error.reasonCode)

export type ClientFields = Omit<ConnectFields, "username" | "password">

export const withLogin = ({ password, username }: Endpoint, client: ClientFields): ConnectFields =>
  ({ ...client, username, password })

type Open = (endpoint: Endpoint, attemptMillis: number) => Effect.Effect<NetworkConnection, BusError>

/** Closes a connection that comes up in the very turn in which its attempt times out or is interrupted. */
const closingOnFailure = <A, E>(client: ClientFields, use: (open: Open) => Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    let latest: NetworkConnection | undefined
    const open: Open = (endpoint, attemptMillis) => {
      const openWith: WillFallback.Open = (fields) =>
        Effect.suspend(() => {
          latest?.abandon()
          latest = undefined
          return NetworkConnection.open(endpoint, fields, (network) => latest = network)
        })
      const hasDialled = (): boolean => latest !== undefined
      return WillFallback.connect(endpoint, withLogin(endpoint, client), openWith, hasDialled, attemptMillis)
    }
    return Effect.onError(Effect.interruptible(use(open)), () => Effect.sync(() => latest?.abandon()))
  })

/** Tries each broker once, in random order. Of several failures it keeps a transient one, and every message. */
const round = (settings: MqttSettings, open: Open): Effect.Effect<NetworkConnection, BusError> =>
  Effect.gen(function* () {
    const millis = Math.min(ATTEMPT_MILLIS, settings.timeoutMillis / settings.endpoints.length)
    const failures: Array<BusError> = []
    const messages: Array<string> = []
    for (const endpoint of yield* Random.shuffle(settings.endpoints)) {
      const result = yield* open(endpoint, millis).pipe(
        Effect.timeoutFail({
          duration: millis,
          onTimeout: () => new BusError({ reason: "Unreachable", message: `no answer in ${Math.round(millis)} ms` })
        }),
        Effect.either
      )
      if (result._tag === "Right") return result.right
      failures.push(result.left)
      // A user name with no password may be a token.
      const user = result.left.reason === "Refused" && endpoint.password !== undefined
        ? ` as ${quote(endpoint.username ?? "")}`
        : ""
      messages.push(`${endpoint.label}${user}: ${result.left.message}`)
    }
    const { reason, reasonCode } = failures.find(isTransient) ?? failures[0]!
    const message = `Cannot connect to bus ${quote(settings.id)} at ${messages.join("; at ")}`
    return yield* new BusError({ reason, reasonCode, message })
  })

/** Runs rounds for as long as `shouldRetry` says, and logs a failure only where it differs from the last. */
const rounds = (
  settings: MqttSettings,
  open: Open,
  shouldRetry: (error: BusError) => boolean
): Effect.Effect<NetworkConnection, BusError> =>
  Effect.suspend(() => {
    let logged = ""
    return round(settings, open).pipe(
      Effect.tapError((error) => {
        const cause = `${error.reason} ${error.reasonCode}`
        if (!shouldRetry(error) || cause === logged) return Effect.void
        logged = cause
        return Effect.logWarning(`${error.message}. Trying again.`)
      }),
      Effect.retry({ schedule: backOff, while: shouldRetry })
    )
  })

/** The first connection: a wrong password or certificate fails at once, and an absent broker after the timeout. */
export const first = (
  settings: MqttSettings,
  client: ClientFields,
  triesForEver: boolean
): Effect.Effect<NetworkConnection, BusError> =>
  closingOnFailure(client, (open) => {
    let last: BusError | undefined
    const trying = rounds(settings, open, (error) => isTransient(last = error))
    if (triesForEver) return trying
    const { brokers, id, timeoutMillis } = settings
    const message = `Cannot connect to bus ${quote(id)} at ${brokers.join(", ")}: no answer in ${timeoutMillis} ms`
    return Effect.timeoutFail(trying, {
      duration: timeoutMillis,
      onTimeout: () => last ?? new BusError({ reason: "Unreachable", message })
    })
  })

/** A later connection: even a refusal may be a broker that has not loaded its users yet. */
export const again = (settings: MqttSettings, client: ClientFields): Effect.Effect<NetworkConnection> =>
  closingOnFailure(client, (open) => Effect.orDie(rounds(settings, open, () => true)))
