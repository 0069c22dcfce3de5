import { Schema } from "effect"
import { Method, Service } from "effect-beekeeper"

export class Refused extends Schema.TaggedError<Refused>()("Refused", {}) {}

/** Each caller numbers its own calls. */
const Ticket = Schema.Struct({ caller: Schema.String, number: Schema.Int })

export const Chaos = Service.make("chaos", {
  idempotent: Method.call({ params: Ticket, result: Ticket, idempotent: true }),
  // Short, because a lost one holds its caller up for this long.
  plain: Method.call({ params: Ticket, result: Ticket, timeout: "3 seconds" }),
  refuse: Method.call({ error: Refused }),
  hang: Method.call(),
  count: Method.stream({ item: Schema.Int }),
  news: Method.notification()
})
