import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Authorization, Worker } from "effect-beekeeper"
import { Bench } from "./contract.js"

let arrived = 0
const arrive = Effect.sync(() => void arrived++)

export default Worker.layer(Bench, {
  echo: (item) => Effect.succeed(item),
  echoInFiber: (item) =>
    Effect.gen(function* () {
      yield* arrive
      return item
    }),
  slow: (item) => Effect.as(Effect.sleep(25), item),
  store: () => arrive,
  stored: () => arrive,
  count: () => Effect.succeed(arrived)
}).pipe(Layer.provide(Authorization.allowAll))
