/** Picks a client's transport: that of the innermost layer, whether a bus, HTTP or a socket. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { BusError } from "../../Bus/BusError.js"
import { Bus, TRANSPORT_KEY } from "../../Bus/BusService.js"
import { BusTransport } from "./Bus/BusTransport.js"
import type { Transport as Implementation } from "./Transport.js"

/**
 * The requirement of a client: something to carry its requests. Provide any `Bus` layer to meet it, or
 * `JsonRpc.layerHttp` or `JsonRpc.layerSocket` for a server that is not on a bus. If there are several, the innermost
 * is used.
 */
export interface Transport extends Bus {
  /** For types only: as a subtype, this requirement is met wherever `Bus` is. */
  readonly isTransport: true
}

const Direct = Context.GenericTag<Transport, Implementation | undefined>(TRANSPORT_KEY)

export const layer = <E>(make: Effect.Effect<Implementation, E, Scope.Scope>): Layer.Layer<Transport, E> =>
  Layer.scoped(Direct, make)

/**
 * The built-in services stay on the bus whatever is provided, so that their tokens never leave it. With
 * `watchesWorkers`, a bus also learns when a worker dies, which idempotent calls and streams need.
 */
export const get = (name: string, watchesWorkers: boolean): Effect.Effect<Implementation, BusError, Transport> =>
  Effect.contextWithEffect((context: Context.Context<never>) => {
    const direct = Option.getOrUndefined(Context.getOption(context, Direct))
    const isForBus = direct === undefined
      || (name.startsWith("_bkpr.") && Option.isSome(Context.getOption(context, Bus)))
    if (!isForBus) return Effect.succeed(direct)
    // Where no direct transport has met the requirement, a bus has.
    return BusTransport.get(watchesWorkers) as Effect.Effect<Implementation, BusError, Transport>
  })
