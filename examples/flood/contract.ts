import { Schema } from "effect"
import { Method, Service } from "effect-beekeeper"

const Delay = Schema.Struct({ ms: Schema.NonNegative })

export const Flood = Service.make("myapp.flood", {
  echo: Method.call({ params: Schema.Unknown, result: Schema.Unknown, description: "Returns its params." }),
  delay: Method.call({ params: Delay, result: Delay, description: "Waits, then returns its params." }),
  msg: Method.notification({ params: Schema.Unknown })
})
