// What the service offers. The worker and its clients both import this file.
import { Schema } from "effect"
import { Method, Service } from "effect-beekeeper"

export class DivisionByZero extends Schema.TaggedError<DivisionByZero>()("DivisionByZero", {
  dividend: Schema.Number
}) {}

export const Calculator = Service.make("myapp.calculator", {
  divide: Method.call({
    params: Schema.Struct({ a: Schema.Number, b: Schema.Number }),
    result: Schema.Number,
    error: DivisionByZero,
    description: "Divides a by b."
  })
})
