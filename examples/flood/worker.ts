import { Effect, Layer } from "effect"
import { Authorization, Worker } from "effect-beekeeper"
import { Flood } from "./contract.js"

export default Worker.layer(Flood, {
  echo: (params) => Effect.succeed(params),
  delay: (params) => Effect.as(Effect.sleep(params.ms), params),
  msg: () => Effect.void
}).pipe(Layer.provide(Authorization.allowAll))
