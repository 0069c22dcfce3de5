// A worker is a Layer. The pool runs it in each of its processes, and gives it the bus, its settings and a logger.
import { Effect, Layer } from "effect"
import { Authorization, Worker } from "effect-beekeeper"
import { Calculator, DivisionByZero } from "./contract.js"

export default Worker.layer(Calculator, {
  divide: ({ a, b }) => b === 0 ? new DivisionByZero({ dividend: a }) : Effect.succeed(a / b)
}).pipe(
  // Whoever can reach the bus may call. Authorization.layer checks each request instead.
  // There, request.auth is only the caller's claim unless request.vouchedBy is set: verify it as you would a password.
  Layer.provide(Authorization.allowAll)
)
