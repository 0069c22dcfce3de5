/** Starts the brokers of `use_toybroker` and of `bkpr broker`. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Broker from "../Bus/Broker.js"
import type { BrokerSpec } from "../Bus/Config/BrokerConfig.js"
import { PoolError } from "./PoolError.js"

export interface Listening {
  readonly broker: string
  readonly url: string
}

/** Runs the embedded brokers for as long as the scope. */
export const start = (plans: ReadonlyArray<BrokerSpec>): Effect.Effect<Array<Listening>, PoolError, Scope.Scope> =>
  Effect.forEach(plans, ({ name, ...options }) =>
    Effect.map(Layer.build(Broker.layer(options)), (context) =>
      Context.get(context, Broker.Broker).urls.map((url) => ({ broker: name, url })))).pipe(
    Effect.map((lists) => lists.flat()),
    Effect.mapError(({ code, message }) => {
      const advice = code === "EADDRINUSE" ? ". Does another pool with use_toybroker, or another broker, run there?" : ""
      return new PoolError({ message: `The embedded broker did not start: ${message}${advice}` })
    })
  )

export const describe = ({ broker, url }: Listening): string =>
  `The broker ${broker === "default" ? "" : `${broker} `}listens on ${url}`
