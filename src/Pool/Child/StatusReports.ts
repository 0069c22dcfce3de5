/** Sends a worker process's status to the registry, under its name in the pool. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus } from "../../Bus/BusService.js"
import * as StatusReporter from "../../Worker/Monitoring/StatusReporter.js"
import * as StatusSender from "../../Worker/Monitoring/StatusSender.js"
import { CurrentWorker } from "../../Worker/Serving/WorkerRuntime.js"
import { PoolApi } from "../Services/PoolApi.js"

/** To be built after the worker's services. */
export const layer: Layer.Layer<never, never, Bus | PoolApi> = Layer.scopedDiscard(Effect.gen(function* () {
  const { limiter, services } = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentWorker)))
  const { host, pid, pool, worker } = yield* PoolApi
  const source: StatusReporter.StatusSource = { served: () => [...services], limiters: () => [limiter] }
  yield* StatusReporter.start({ class: worker, host, pool, pid }, source, yield* StatusSender.forPoolWorker)
}))
