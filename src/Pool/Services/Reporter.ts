/** The reports of a pool's worker process, under its name in the pool. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus } from "../../Bus/BusService.js"
import { CurrentHost } from "../../Worker/Host.js"
import * as Reporter from "../../Worker/Reporter.js"
import * as ReportSender from "../../Worker/ReportSender.js"
import { Identity } from "../Identity.js"

/** To be built after the worker's services. */
export const layer: Layer.Layer<never, never, Bus | Identity> = Layer.scopedDiscard(Effect.gen(function* () {
  const { gate, served } = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentHost)))
  const { host, pid, pool, worker } = yield* Identity
  const subject: Reporter.Subject = { served: () => [...served], gates: () => [gate] }
  yield* Reporter.start({ class: worker, host, pool, pid }, subject, yield* ReportSender.plain)
}))
