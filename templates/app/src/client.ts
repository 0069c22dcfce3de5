// Calls the workers of a running pool.
import { Console, Effect } from "effect"
import { Bus, Client } from "effect-beekeeper"
import { Calculator } from "./contract.js"

const program = Effect.gen(function* () {
  const calculator = yield* Client.make(Calculator)

  const quotient = yield* calculator.divide({ a: 84, b: 2 })
  yield* Console.log(`84 / 2 = ${quotient}`)

  yield* calculator.divide({ a: 1, b: 0 }).pipe(
    Effect.catchTag("DivisionByZero", ({ dividend }) => Console.log(`${dividend} cannot be divided by zero`))
  )
})

await Effect.runPromise(Effect.provide(program, Bus.layerConfig({ configDir: "config" })))
