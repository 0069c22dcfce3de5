import { Console, Effect, Stream } from "effect"
import { Client, type Bus, type RpcError } from "effect-beekeeper"
import { Calculator } from "./contract.js"

export const program: Effect.Effect<void, RpcError.CallError, Bus.Bus> = Effect.gen(function* () {
  const calculator = yield* Client.make(Calculator)

  for (const [a, b] of [[84, 2], [1, 8], [1, 0]] as const) {
    const outcome = yield* calculator.divide({ a, b }).pipe(
      Effect.map((quotient) => `= ${quotient}`),
      Effect.catchTag(
        "DivisionByZero",
        (error) => Effect.succeed(`failed with ${error._tag} (dividend ${error.dividend})`)
      )
    )
    yield* Console.log(`${a} / ${b} ${outcome}`)
  }

  const notifications = yield* calculator.cleared.listen
  yield* calculator.clear({ by: "the example" })
  yield* notifications.pipe(
    Stream.take(1),
    Stream.runForEach(({ by }) => Console.log(`notification: cleared by ${by}`))
  )
}).pipe(Effect.scoped)
