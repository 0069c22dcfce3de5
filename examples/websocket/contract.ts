// The page and the worker both import this file.
import * as Schema from "effect/Schema"
import { Method, Service } from "effect-beekeeper"

export class Undefined extends Schema.TaggedError<Undefined>()("Undefined", { why: Schema.String }) {}

export const Sum = Schema.Struct({
  a: Schema.Finite,
  operator: Schema.Literal("+", "−", "×", "÷"),
  b: Schema.Finite
})

export const Calculator = Service.make("demo.calculator", {
  calculate: Method.call({ params: Sum, result: Schema.Finite, error: Undefined }),
  calculated: Method.notification({ params: Schema.Struct({ ...Sum.fields, result: Schema.Finite }) })
})
