/** A worker process's side of /metrics and /health. It goes over the pool's channel, so it works with the bus down. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Layer from "effect/Layer"
import { undelivered } from "../../../Worker/Monitoring/Introspection.js"
import { CurrentWorker } from "../../../Worker/Serving/WorkerRuntime.js"
import { isQuery, type MetricsReport } from "./MetricsIpc.js"
import { snapshot } from "./MetricsSnapshot.js"

const CHECK_INTERVAL = "500 millis"

const send = (report: MetricsReport): void => void (process.connected && process.send!(report, () => {}))

/** To be built after the worker's services. */
export const layer: Layer.Layer<never> = Layer.scopedDiscard(Effect.gen(function* () {
  const runtime = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentWorker)))
  const fork = yield* FiberSet.makeRuntime()
  const sendMetrics = (): void => send({ bkpr: "metrics", snapshot: snapshot() })
  const onMessage = (message: unknown): void => {
    if (!isQuery(message)) return
    if (message.bkpr === "metrics") return sendMetrics()
    const found = undelivered([...runtime.services], message.foreign)
    fork(Effect.map(found, (undelivered) => send({ bkpr: "delivery", undelivered })))
  }
  yield* Effect.acquireRelease(
    Effect.sync(() => process.on("message", onMessage)),
    // What it has counted since the last scrape.
    () => Effect.sync(() => void (process.off("message", onMessage), sendMetrics()))
  )
  let reported: boolean | undefined
  const check = Effect.sync(() => {
    const value = [...runtime.services].every((served) => served.isReady())
    if (value !== reported) send({ bkpr: "subscribed", value: reported = value, probes: true })
  })
  yield* check
  yield* Effect.forkScoped(Effect.forever(Effect.delay(check, CHECK_INTERVAL)))
}))
