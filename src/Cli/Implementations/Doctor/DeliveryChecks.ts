/** What `bkpr doctor` asks of running workers: a round trip to each of their services. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Bus } from "../../../Bus/BusService.js"
import { printable } from "../../../Bus/internal/SafeText.js"
import { foreignServices } from "../../../Pool/Services/Registry/Client/ServiceDiscovery.js"
import { discovery, type WorkerStatus } from "../../../Pool/Services/Registry/RegistryContract.js"
import * as Client from "../../../Rpc/Client.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { ANSWER_MILLIS } from "../../../Worker/Monitoring/DeliveryProbe.js"
import { REPORT_SECONDS } from "../../../Worker/Monitoring/StatusReporter.js"
import { statuses } from "../../internal/BusConnection.js"
import { count } from "../../internal/TerminalOutput.js"
import { fail, ok, type Verdict, warn } from "./Finding.js"

const AT_ONCE = 256

/** With time to spare, since a busy process reports late. */
const TWO_REPORTS_MILLIS = 3 * REPORT_SECONDS * 1000

interface Worker {
  readonly id: string
  readonly label: string
}

/** How many reports each worker has sent, by its id. */
const reportCounts: Effect.Effect<ReadonlyMap<unknown, number | undefined>, never, Bus> = Effect.map(
  Effect.orElseSucceed(statuses({}), () => []),
  (found) => new Map(found.map(({ _bkpr }) => [_bkpr?.id, _bkpr?.reports]))
)

/** Those that go on reporting, and so are neither blocked nor gone, while a question to them gets no answer. */
const unreachable = Effect.fnUntraced(function* (silent: ReadonlyArray<Worker>) {
  if (silent.length === 0) return []
  const before = yield* reportCounts
  const stillSilent = yield* Effect.filter(silent, ({ id }) =>
    Client.make(discovery(id)).pipe(
      Effect.flatMap(({ describe }) => describe({ service: "" }, { timeout: TWO_REPORTS_MILLIS })),
      BuiltInAuth.withToken("BKPR_ADMIN"),
      Effect.match({ onSuccess: () => false, onFailure: ({ _tag }) => _tag === "RequestTimeout" })
    ), { concurrency: AT_ONCE })
  const after = yield* reportCounts
  // One report may have been on its way.
  return stillSilent.filter(({ id }) => (after.get(id) ?? 0) - (before.get(id) ?? Infinity) >= 2)
})

export const delivery = (found: ReadonlyArray<WorkerStatus>): Effect.Effect<Verdict, never, Bus> =>
  Effect.gen(function* () {
    const foreign = foreignServices(found)
    const workers = found.flatMap(({ _bkpr, class: name, host, pid, queue }) =>
      _bkpr?.probes && _bkpr.id !== undefined && MethodName.isName(_bkpr.id) && queue.length > 0
        ? [{ id: _bkpr.id, label: printable(`${name} (pid ${pid} on ${host})`), queue }]
        : []
    )
    const results = yield* Effect.forEach(workers, (worker) =>
      Client.make(discovery(worker.id)).pipe(
        Effect.flatMap(({ check }) => check({ foreign }, { timeout: ANSWER_MILLIS })),
        BuiltInAuth.withToken("BKPR_ADMIN"),
        Effect.either,
        Effect.map((outcome) => ({ ...worker, outcome }))
      ), { concurrency: AT_ONCE })
    const silent = results.filter(({ outcome }) => Either.isLeft(outcome))
    const failures = [
      ...results.flatMap(({ label, outcome }) =>
        Either.isRight(outcome) && outcome.right.length > 0
          ? [`a request to ${printable(outcome.right.join(", "))} does not get to ${label} and back`]
          : []
      ),
      ...(yield* unreachable(silent)).map(({ label }) => `no request gets to ${label} and back, though it reports`)
    ]
    if (failures.length > 0) {
      return fail(
        failures.map((failure) => `The broker is connected, but ${failure}`).join("\n"),
        "Let the workers' login read req/# and write priv/#, or else restart the broker."
      )
    }
    if (silent.length > 0) {
      const labels = silent.map(({ label }) => label).join(", ")
      return warn(`No answer from ${labels}`, "It is blocked, cut off or gone. Run bkpr check on its host.")
    }
    const services = new Set(workers.flatMap(({ queue }) => queue)).size
    const tried = services === 0 ? "" : `, and requests get to ${count(services, "service")} and back`
    return ok(`A supervisor knows of ${count(found.length, "worker")}${tried}`)
  })
