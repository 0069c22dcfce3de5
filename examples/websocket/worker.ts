import { Effect, Layer } from "effect"
import { Authorization, Client, Worker } from "effect-beekeeper"
import { Calculator, Undefined } from "./contract.js"

export default Worker.layer(Calculator, Effect.gen(function* () {
  const calculator = yield* Client.make(Calculator)
  return {
    calculate: ({ a, b, operator }) => {
      const result = { "+": a + b, "−": a - b, "×": a * b, "÷": a / b }[operator]
      if (!Number.isFinite(result)) return new Undefined({ why: b === 0 ? "Division by zero" : "Too large" })
      const toEveryPage = calculator.calculated({ a, b, operator, result }, { address: "frontend" })
      return Effect.as(Effect.orDie(toEveryPage), result)
    }
  }
})).pipe(Layer.provide(Authorization.allowAll))
