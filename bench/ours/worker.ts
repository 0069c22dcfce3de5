import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Authorization, Worker } from "effect-beekeeper"
import { place } from "../workload.js"
import { Bench } from "./contract.js"

let arrived = 0
const arrive = Effect.sync(() => void arrived++)

export default Worker.layer(Bench, {
  place: (order) =>
    Effect.gen(function* () {
      return yield* Effect.promise(() => place(order))
    }),
  echo: (item) => Effect.succeed(item),
  slow: (item) => Effect.as(Effect.sleep(25), item),
  store: () => arrive,
  stored: () => arrive,
  count: () => Effect.succeed(arrived)
}).pipe(Layer.provide(Authorization.allowAll))
