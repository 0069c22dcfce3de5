import { Effect, Layer } from "effect"
import { Authorization, Worker } from "effect-beekeeper"
import { Stock } from "./contract.js"
import { tracer } from "./tracer.js"

export default Worker.layer(Stock, {
  count: ({ sku }) => Effect.log(`Counting ${sku}`).pipe(Effect.delay("20 millis"), Effect.as(3), Effect.withSpan("query"))
}).pipe(Layer.provide([Authorization.allowAll, tracer("stock")]))
