// The page and the worker both import this file.
import * as Schema from "effect/Schema"
import { Method, Service } from "effect-beekeeper"

const Name = Schema.String.pipe(Schema.pattern(/^[\w-]{1,20}$/))
const Text = Schema.String.pipe(Schema.minLength(1), Schema.maxLength(1000))
const Person = Schema.Struct({ name: Name })

export class NobodyThere extends Schema.TaggedError<NobodyThere>()("NobodyThere", { who: Name }) {}

export const Chat = Service.make("demo.chat", {
  login: Method.call({ params: Person, idempotent: true }),
  logout: Method.call(),
  /** Asking also keeps the caller on the list. */
  people: Method.call({ result: Schema.Array(Name), idempotent: true }),
  /** To everyone, or with `to` in private. */
  say: Method.call({ params: Schema.Struct({ text: Text, to: Schema.optional(Name) }), error: NobodyThere }),
  kick: Method.call({ params: Person, error: NobodyThere }),

  said: Method.notification({ params: Schema.Struct({ from: Name, text: Text, to: Schema.optional(Name) }) }),
  joined: Method.notification({ params: Person }),
  left: Method.notification({ params: Schema.Struct({ name: Name, kickedBy: Schema.optional(Name) }) })
})
