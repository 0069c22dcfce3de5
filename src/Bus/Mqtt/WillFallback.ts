/**
 * Connecting to a broker that cannot take a will. Perl's ToyBroker reads one as the login, and sends no CONNACK. A slow
 * broker looks the same at first, so a connection that has gone without its will keeps trying to register one.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { BusError } from "../BusError.js"
import * as MonotonicTime from "../internal/MonotonicTime.js"
import { randomId } from "../internal/RandomId.js"
import type { ConnectFields } from "./MqttJsAdapter.js"
import { NetworkConnection } from "./NetworkConnection.js"
import type { Endpoint } from "./Socket/Endpoint.js"

/** How long a CONNECT with a will goes unanswered before one without is tried. */
const CONNACK_WAIT_MILLIS = 1_000

/** The pauses between later tries grow fourfold, because ToyBroker logs each as a wrong login. */
const FIRST_PAUSE_MILLIS = 1_000
const LONGEST_PAUSE_MILLIS = 3_600_000
const RETRY_MILLIS = 10_000

export const CONSEQUENCES = "Nobody is told when a worker or a router dies: idempotent calls are not sent again, "
  + "and a stream breaks only after 20 s of silence"

/** The brokers that are taken to answer no will. The other connections of their bus need not find that out again. */
const withoutWills = new WeakSet<Endpoint>()

export type Open = (fields: ConnectFields) => Effect.Effect<NetworkConnection, BusError>

/** Succeeds where a CONNECT without a will is answered, with the milliseconds that it took. */
const probe = (endpoint: Endpoint, fields: ConnectFields): Effect.Effect<number, BusError> =>
  Effect.gen(function* () {
    const startedAt = yield* MonotonicTime.now
    let network: NetworkConnection | undefined
    const withoutWill = { ...fields, clientId: randomId(), will: undefined }
    yield* Effect.ensuring(
      NetworkConnection.open(endpoint, withoutWill, (opened) => network = opened),
      Effect.sync(() => network?.abandon())
    )
    return (yield* MonotonicTime.now) - startedAt
  })

const isSilence = (error: BusError): boolean => error.reason === "Unreachable" && error.reasonCode === undefined

/**
 * Connects with the will if the broker answers that. It goes without where the broker has ignored two CONNECTs with
 * a will, and between them answered one without. `hasDialled` says whether the latest `open` got a socket.
 */
export const connect = (
  endpoint: Endpoint,
  fields: ConnectFields,
  open: Open,
  hasDialled: () => boolean,
  attemptMillis: number
): Effect.Effect<NetworkConnection, BusError> =>
  Effect.gen(function* () {
    const plain = open({ ...fields, will: undefined })
    if (fields.will === undefined || withoutWills.has(endpoint)) return yield* plain
    const waitMillis = Math.min(CONNACK_WAIT_MILLIS, attemptMillis / 4)
    const first = yield* Effect.raceFirst(
      open(fields),
      Effect.zipRight(Effect.sleep(waitMillis), Effect.orElse(probe(endpoint, fields), () => Effect.never))
    ).pipe(Effect.catchIf((error) => isSilence(error) && hasDialled(), () => probe(endpoint, fields)))
    if (first instanceof NetworkConnection) return first

    const second = yield* Effect.timeoutOption(open(fields), waitMillis / 2 + 2 * first).pipe(
      Effect.catchIf(isSilence, () => Effect.succeedNone)
    )
    if (Option.isSome(second)) return second.value
    const network = yield* plain
    if (withoutWills.has(endpoint)) return network
    withoutWills.add(endpoint)
    const finding = `The broker at ${endpoint.label} does not answer a CONNECT that has a will, like Perl's ToyBroker`
    return yield* Effect.as(Effect.logWarning(`${finding}. Going on without wills. ${CONSEQUENCES}.`), network)
  })

/**
 * Registers the will of `network` on a second connection, as soon as the broker takes one, and until `network` ends.
 * To connect `network` anew would lose the calls that it holds.
 */
export const registerLater = (network: NetworkConnection, fields: ConnectFields): Effect.Effect<void> =>
  Effect.suspend(() => {
    const { endpoint } = network
    let second: NetworkConnection | undefined
    const hold = Effect.gen(function* () {
      const open = NetworkConnection.open(endpoint, { ...fields, clientId: randomId() }, (opened) => second = opened)
      const { closed } = yield* Effect.timeout(open, RETRY_MILLIS)
      if (withoutWills.delete(endpoint)) yield* Effect.logInfo(`The broker at ${endpoint.label} takes wills again`)
      yield* closed
    })
    const keepTrying = Effect.gen(function* () {
      for (let pause = FIRST_PAUSE_MILLIS; ; pause = Math.min(pause * 4, LONGEST_PAUSE_MILLIS)) {
        yield* Effect.sleep(pause)
        yield* Effect.ignore(hold)
      }
    })
    return Effect.ensuring(
      Effect.raceFirst(network.closed, keepTrying),
      Effect.sync(() => second?.abandon(network.isWillDue))
    )
  })
