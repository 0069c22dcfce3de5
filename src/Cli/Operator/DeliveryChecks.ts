/** What `bkpr doctor` asks of running workers: a round trip to each of their services. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Bus } from "../../Bus/BusService.js"
import { discovery } from "../../Pool/Services/Contracts.js"
import { foreignServices } from "../../Pool/Services/Discovery.js"
import { DELIVERY_MILLIS } from "../../Pool/Services/Metrics/Collector.js"
import * as Client from "../../Rpc/Client.js"
import * as Names from "../../Rpc/Names.js"
import * as Builtin from "../../Worker/Builtin.js"
import { fail, ok, type Verdict, warn } from "./Finding.js"
import { count } from "./Output.js"
import { statuses } from "./Session.js"

const AT_ONCE = 64

const skip = (message: string): Verdict => ({ outcome: "skip", message })

export const delivery: Effect.Effect<Verdict, never, Bus> = Effect.gen(function* () {
  const found = yield* statuses({})
  const foreign = foreignServices(found)
  const workers = found.flatMap(({ _bkpr, class: name, host, pid, queue }) =>
    _bkpr?.probes && _bkpr.id !== undefined && Names.isName(_bkpr.id) && queue.length > 0
      ? [{ id: _bkpr.id, label: `${name} (pid ${pid} on ${host})`, queue }]
      : []
  )
  if (workers.length === 0) return skip("No running worker can make a round trip to its services")
  const results = yield* Effect.forEach(workers, (worker) =>
    Client.make(discovery(worker.id)).pipe(
      Effect.flatMap(({ check }) => check({ foreign }, { timeout: DELIVERY_MILLIS })),
      Builtin.withToken("BKPR_ADMIN"),
      Effect.either,
      Effect.map((outcome) => ({ ...worker, outcome }))
    ), { concurrency: AT_ONCE })
  const failures = results.flatMap(({ label, outcome }) =>
    Either.isRight(outcome) && outcome.right.length > 0
      ? [`The broker is connected, but a request to ${outcome.right.join(", ")} does not get to ${label} and back`]
      : []
  )
  if (failures.length > 0) {
    return fail(failures.join("\n"), "Let the workers' login read req/# and write priv/#, or else restart the broker.")
  }
  const silent = results.filter(({ outcome }) => Either.isLeft(outcome)).map(({ label }) => label)
  if (silent.length > 0) {
    return warn(`No answer from ${silent.join(", ")}`, "It is blocked, cut off or gone. Run bkpr check on its host.")
  }
  return ok(`Requests get to ${count(new Set(workers.flatMap(({ queue }) => queue)).size, "service")} and back`)
}).pipe(Effect.orElseSucceed(() => skip("No supervisor has listed the workers")))
