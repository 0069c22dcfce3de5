/** The reports of a pool's worker process, under its name in the pool. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus } from "../../Bus/BusService.js"
import * as StatusReporter from "../../Worker/Monitoring/StatusReporter.js"
import * as StatusSender from "../../Worker/Monitoring/StatusSender.js"
import { CurrentHost } from "../../Worker/Serving/WorkerRuntime.js"
import { Identity } from "./WorkerIdentity.js"

/** To be built after the worker's services. */
export const layer: Layer.Layer<never, never, Bus | Identity> = Layer.scopedDiscard(Effect.gen(function* () {
  const { gate, served } = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentHost)))
  const { host, pid, pool, worker } = yield* Identity
  const subject: StatusReporter.Subject = { served: () => [...served], gates: () => [gate] }
  yield* StatusReporter.start({ class: worker, host, pool, pid }, subject, yield* StatusSender.plain)
}))
