import { Effect, Layer } from "effect"
import { Authorization, Client, Worker } from "effect-beekeeper"
import { Shop, Stock } from "./contract.js"
import { tracer } from "./tracer.js"

export default Worker.layer(Shop, Effect.gen(function* () {
  const stock = yield* Client.make(Stock)
  return {
    order: (item) => stock.count(item).pipe(Effect.map((count) => count > 0), Effect.orDie)
  }
})).pipe(Layer.provide([Authorization.allowAll, tracer("shop")]))
