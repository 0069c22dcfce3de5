import * as Schema from "effect/Schema"
import { Method, Service } from "effect-beekeeper"

const Item = Schema.Struct({
  id: Schema.Number,
  name: Schema.String,
  tags: Schema.Array(Schema.String),
  text: Schema.String
})

export const Bench = Service.make("bench", {
  echo: Method.call({ params: Item, result: Item }),
  /** The same from a generator, which needs a fiber. */
  echoInFiber: Method.call({ params: Item, result: Item }),
  /** Answers after 25 ms. */
  slow: Method.call({ params: Item, result: Item }),
  store: Method.call({ params: Item }),
  stored: Method.notification({ params: Item }),
  /** How many `store` and `stored` have arrived. */
  count: Method.call({ result: Schema.Number })
})
