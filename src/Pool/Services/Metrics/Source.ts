/** A worker process's side of /metrics and /health. It goes over the pool's channel, so it works with the bus down. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { CurrentHost } from "../../../Worker/Host.js"
import { type Snapshot, snapshot } from "./Series.js"

/** What the pool sends for a snapshot. */
export const ASK = { bkpr: "metrics" } as const

export type Report =
  | { readonly bkpr: "metrics", readonly snapshot: Snapshot }
  | { readonly bkpr: "subscribed", readonly value: boolean }

const CHECK = "500 millis"

const send = (report: Report): void => void (process.connected && process.send!(report, () => {}))

/** To be built after the worker's services. */
export const layer: Layer.Layer<never> = Layer.scopedDiscard(Effect.gen(function* () {
  const host = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentHost)))
  const answer = (): void => send({ bkpr: "metrics", snapshot: snapshot() })
  const onMessage = (message: unknown): void =>
    void (Predicate.hasProperty(message, "bkpr") && message.bkpr === ASK.bkpr && answer())
  yield* Effect.acquireRelease(
    Effect.sync(() => process.on("message", onMessage)),
    // What it has counted since the last scrape.
    () => Effect.sync(() => void (process.off("message", onMessage), answer()))
  )
  let reported: boolean | undefined
  const check = Effect.sync(() => {
    const value = [...host.served].every((served) => served.isReady())
    if (value !== reported) send({ bkpr: "subscribed", value: reported = value })
  })
  yield* check
  yield* Effect.forkScoped(Effect.forever(Effect.delay(check, CHECK)))
}))
