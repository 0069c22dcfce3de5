import * as Schema from "effect/Schema"
import { Method, Service } from "effect-beekeeper"
import { SKU } from "../workload.js"

const Item = Schema.Struct({
  id: Schema.Number,
  name: Schema.String,
  tags: Schema.Array(Schema.String),
  text: Schema.String
})

export const OrderId = Schema.String.pipe(Schema.brand("OrderId"))

export class Order extends Schema.Class<Order>("Order")({
  id: OrderId,
  placed: Schema.Date,
  email: Schema.NonEmptyString,
  labels: Schema.Record({ key: Schema.String, value: Schema.String }),
  lines: Schema.Array(Schema.Struct({
    sku: Schema.String.pipe(Schema.pattern(SKU)),
    quantity: Schema.Int.pipe(Schema.between(1, 99)),
    cents: Schema.Int.pipe(Schema.nonNegative())
  }))
}) {}

const Receipt = Schema.Struct({ id: Schema.String, cents: Schema.Int, due: Schema.Date })

export const Bench = Service.make("bench", {
  place: Method.call({ params: Order, result: Receipt }),
  echo: Method.call({ params: Item, result: Item }),
  /** Answers after 25 ms. */
  slow: Method.call({ params: Item, result: Item }),
  store: Method.call({ params: Item }),
  stored: Method.notification({ params: Item }),
  /** How many `store` and `stored` have arrived. */
  count: Method.call({ result: Schema.Number })
})
