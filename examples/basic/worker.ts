// A worker is a Layer. The pool gives it the bus, its settings and the logger.
import { Effect, Layer } from "effect"
import { Authorization, Client, Worker } from "effect-beekeeper"
import { Calculator, DivisionByZero } from "./contract.js"

export default Worker.layer(Calculator, Effect.gen(function* () {
  const calculator = yield* Client.make(Calculator)
  return {
    divide: ({ a, b }) => b === 0 ? new DivisionByZero({ dividend: a }) : Effect.succeed(a / b),
    clear: ({ by }) => Effect.orDie(calculator.cleared({ by }))
  }
})).pipe(Layer.provide(Authorization.allowAll))
