/** What `bkpr doctor` tries on a broker. It uses topics of its own, which no worker reads. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { hostname } from "node:os"
import * as Address from "../../../Bus/Address.js"
import * as Bus from "../../../Bus/Bus.js"
import type * as BusConfig from "../../../Bus/Config/BusConfig.js"
import { type Connection, currentConnection, type Delivery, WORKER_GROUP } from "../../../Bus/Driver.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import * as WillFallback from "../../../Bus/Mqtt/WillFallback.js"
import { printRequest } from "../../../Rpc/Codec/RpcMessage.js"
import { statuses, withShortTimeout } from "../../internal/BusConnection.js"
import { ExitCode } from "../../internal/CliError.js"
import { delivery } from "./DeliveryChecks.js"
import { fail, type Finding, ok, type Verdict, warn } from "./Finding.js"

const DELIVERY_TIME = "2 seconds"

const ROUND_TRIPS = 21
const STALL_MILLIS = 30

const ACL_FILE = "deploy/mosquitto-backend.acl of effect-beekeeper"

type Pair = readonly [Connection, Connection]

const listen = (
  connection: Connection,
  address: Address.Address,
  onMessage: (message: Delivery) => void,
  group?: string
): Effect.Effect<unknown, Bus.BusError, Scope.Scope> =>
  connection.consume(address, { group, isReliable: true }, (message) => void (message.ack(), onMessage(message)))

/** `"read"` or `"write"`, whichever keeps a message from getting from one client to the other. Undefined if it does. */
const deniedAction = (
  [from, to]: Pair,
  address: Address.Address,
  payload: string = ""
): Effect.Effect<string | undefined> =>
  Effect.gen(function* () {
    const arrived = Effect.unsafeMakeLatch()
    yield* Effect.mapError(listen(to, address, () => arrived.unsafeOpen()), () => "read")
    yield* Effect.mapError(from.publish({ address, payload, isReliable: true }), () => "write")
    // Mosquitto grants any subscription, and then delivers nothing.
    yield* Effect.timeoutFail(arrived.await, { duration: DELIVERY_TIME, onTimeout: () => "read" })
  }).pipe(Effect.scoped, Effect.match({ onFailure: (verb) => verb, onSuccess: () => undefined }))

const acl = (pair: Pair): Effect.Effect<Verdict> =>
  Effect.gen(function* () {
    const own = `_bkpr.doctor.${randomId()}`
    const { role } = pair[0].settings
    const { clientId } = pair[1]
    // Log tails read this one, and Perl's crashes on anything but an entry.
    const entry = {
      level: 9,
      service: "doctor",
      host: hostname(),
      pool: "",
      pid: process.pid,
      message: "bkpr doctor checks the log topics",
      tstamp: Date.now() / 1000
    }
    const probes = [
      ["req/#", Address.request(role, own)],
      ["msg/#", Address.notification(role, own)],
      ["res/#", Address.make("response", own.split("."))],
      ["log/#", Address.make("log", ["9", "doctor"]), printRequest("trace", JSON.stringify(entry))],
      ["priv/%c", Address.inbox(clientId)],
      ["priv/%c/#", Address.inbox(clientId, "doctor")]
    ] as const
    const results = yield* Effect.forEach(probes, ([name, address, payload]) =>
      Effect.map(deniedAction(pair, address, payload), (verb) =>
        verb && `${verb} ${verb === "write" ? name.replace(/%c.*/, "#") : name}`), { concurrency: "unbounded" })
    const denied = results.filter((text) => text !== undefined)
    return denied.length === 0
      ? ok("req, msg, res, log and priv topics all pass")
      : fail(
        `This login may not ${[...new Set(denied)].join(", ")}`,
        `Grant that in the broker's ACLs, as ${ACL_FILE} does.`
      )
  })

const privacy = ([one, two]: Pair): Effect.Effect<Verdict> =>
  Effect.map(deniedAction([one, two], Address.inbox(one.clientId, "doctor")), (verb) =>
    verb === undefined
      ? warn("A client can read the responses to another", `Limit reading to priv/%c/#, as ${ACL_FILE} does.`)
      : ok("A client cannot read the responses to another"))

const sharing = (pair: Pair): Effect.Effect<Verdict> =>
  Effect.gen(function* () {
    const own = `_bkpr.doctor.${randomId()}`
    const below = (name: string | number): Address.Address => Address.request(pair[0].settings.role, `${own}.${name}`)
    const last = Effect.unsafeMakeLatch()
    const received: Array<string> = []
    const record = ({ address }: Delivery): unknown => received.push(address.text) >= 4 && last.unsafeOpen()
    yield* Effect.forEach(pair, (member) => listen(member, below(Address.WILDCARD), record, WORKER_GROUP))
    yield* Effect.forEach([1, 2, 3, 4], (n) => pair[0].publish({ address: below(n), payload: "", isReliable: true }))
    if (Option.isNone(yield* Effect.timeoutOption(last.await, DELIVERY_TIME))) {
      return yield* Effect.fail({ message: `A shared subscription got ${received.length} of 4 messages` })
    }
    if (new Set(received).size < received.length)
      return yield* Effect.fail({ message: "Both members of a shared subscription got one message" })
    return ok("Shared subscriptions deliver each message once")
  }).pipe(
    Effect.scoped,
    Effect.catchAll(({ message }) =>
      Effect.succeed(fail(message, "Use an MQTT 5 broker with shared subscriptions, and let this login read req/#.")))
  )

/** With no Response Topic, these round trips bypass our clients' workaround for Nagle's algorithm. */
const stall = ([caller, worker]: Pair): Effect.Effect<Verdict> =>
  Effect.gen(function* () {
    const [there, back] = [Address.inbox(worker.clientId, "stall"), Address.inbox(caller.clientId, "stall")]
    const answered = Effect.unsafeMakeLatch()
    yield* listen(worker, there, () => worker.send({ address: back, payload: "" }))
    yield* listen(caller, back, () => answered.unsafeOpen())
    const trip = Effect.gen(function* () {
      answered.unsafeClose()
      const startedAt = performance.now()
      yield* caller.publish({ address: there, payload: "", isReliable: true })
      const confirmedAt = performance.now()
      yield* Effect.timeout(answered.await, DELIVERY_TIME)
      // A slow network delays the PUBACK as much as the answer behind it.
      return { total: performance.now() - startedAt, lag: performance.now() - 2 * confirmedAt + startedAt }
    })
    const trips = yield* Effect.replicateEffect(trip, ROUND_TRIPS)
    const median = (field: "total" | "lag"): number =>
      trips.map((each) => each[field]).sort((a, b) => a - b)[ROUND_TRIPS >> 1]!
    const text = `A round trip takes ${median("total").toFixed(1)} ms`
    return median("lag") < STALL_MILLIS ? ok(text) : warn(
      `${text}: the broker holds small packets back`,
      "Put \"set_tcp_nodelay true\" in mosquitto.conf, or turn Nagle's algorithm off in your broker."
    )
  }).pipe(
    Effect.scoped,
    Effect.orElseSucceed((): Verdict => ({ outcome: "skip", message: "No round trip got through" }))
  )

/** Undefined where the broker takes a will, or refuses its topic, which the check of the ACLs reports. */
const wills = ({ driver }: Connection): Effect.Effect<Verdict | undefined> => {
  const peer = { service: `_bkpr.doctor.${randomId()}`, name: "" }
  return Effect.scoped(Effect.match(driver.connect({ peer }), {
    onFailure: () => undefined,
    onSuccess: ({ capabilities }) =>
      capabilities.reportsDeath ? undefined : warn(
        `The broker takes no wills, like Perl's ToyBroker, so workers go without. ${WillFallback.CONSEQUENCES}`,
        "Use the embedded broker or Mosquitto, which Perl's workers can use too."
      )
  }))
}

const supervisor: Effect.Effect<Verdict, never, Bus.Bus> = Effect.flatMap(statuses({}), delivery).pipe(
  Effect.catchAll(({ exitCode, message }) =>
    Effect.succeed<Verdict>(
      exitCode === ExitCode.notRunning
        ? { outcome: "skip", message: "No pool is running" }
        : fail(message, "Every pool and tool on a bus needs the same auth_salt, and the ACLs above.")
    )
  )
)

const remedyOf = ({ reason }: Bus.BusError): string =>
  reason === "Refused"
    ? "Check \"username\" and \"password\" in bus.config.json against the broker's users."
    : reason === "Untrusted"
    ? "Name the broker's authority in \"tls_ca_file\", and its name in \"tls_server_name\"."
    : "Start the broker, or correct \"host\" and \"port\" in bus.config.json."

export interface Use {
  /** Whether workers serve it. A frontend's login has fewer rights, and is only tried. */
  readonly isServed: boolean
  /** Whether its broker is embedded in a pool. */
  readonly isEmbedded: boolean
}

export const check = (bus: BusConfig.Bus, { isEmbedded, isServed }: Use): Effect.Effect<ReadonlyArray<Finding>> => {
  const finding = (check: Finding["check"], verdict: Verdict): Finding => ({
    check,
    subject: `bus ${bus.id}`,
    ...verdict
  })
  return Effect.gen(function* () {
    const context = yield* Layer.build(Bus.layer(isEmbedded ? { ...bus, timeout: "2 seconds" } : withShortTimeout(bus)))
    const one = yield* Effect.provide(currentConnection, context)
    const login = finding("login", ok(`Connected to ${one.settings.brokers.join(" or ")}`))
    if (!isServed) return [login]
    const pair = [one, yield* one.driver.connect()] as const
    const verdicts = yield* Effect.all(
      { sharing: sharing(pair), acl: acl(pair), privacy: privacy(pair), wills: wills(one) },
      { concurrency: "unbounded" }
    )
    return [
      login,
      ...(["sharing", "acl", "privacy"] as const).map((name) => finding(name, verdicts[name])),
      ...verdicts.wills === undefined ? [] : [finding("wills", verdicts.wills)],
      finding("stall", yield* stall(pair)),
      finding("supervisor", yield* Effect.provide(supervisor, context))
    ]
  }).pipe(
    Effect.scoped,
    Effect.catchAll((error) =>
      Effect.succeed([finding(
        "login",
        isEmbedded && error.reason === "Unreachable"
          ? { outcome: "skip", message: "Its broker runs in a pool, and that is not started" }
          : fail(error.message, remedyOf(error))
      )])
    )
  )
}
