import { Config, Effect, Layer, Stream } from "effect"
import { Authorization, Worker } from "effect-beekeeper"
import { openSync, writeSync } from "node:fs"
import { Chaos, Refused } from "./contract.js"

export default Worker.layer(Chaos, Effect.gen(function* () {
  const runs = openSync(yield* Config.string("runs_file"), "a")
  // Written before the work, and unbuffered, so that a SIGKILL hides no run.
  const handle = <A extends { caller: string, number: number }>(ticket: A): Effect.Effect<A> =>
    Effect.sync(() => writeSync(runs, `${ticket.caller} ${ticket.number}\n`)).pipe(
      Effect.zipRight(Effect.sleep(ticket.number % 7)),
      Effect.as(ticket)
    )
  return {
    idempotent: handle,
    plain: handle,
    refuse: () => new Refused(),
    hang: () => Effect.never,
    count: () => Stream.iterate(0, (number) => number + 1),
    news: () => Effect.void
  }
})).pipe(Layer.provide(Authorization.allowAll))
