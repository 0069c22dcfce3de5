/** The `Bus` service on any driver. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { type BusError, invalid } from "./BusError.js"
import type { BusOptions } from "./BusOptions.js"
import { Bus, TRANSPORT_KEY } from "./BusService.js"
import { type ConnectedBus, CONNECTION, type Driver } from "./Driver.js"
import { ofBus, withoutNulls } from "./internal/BusOptionCheck.js"

/** What a layer was given, as options whose types are right. */
export const optionsOf = (target: string | Redacted.Redacted | BusOptions): Effect.Effect<BusOptions, BusError> => {
  const options = typeof target === "string" || Redacted.isRedacted(target) ? { url: target } : withoutNulls(target)
  const problem = ofBus(options)
  return problem === undefined ? Effect.succeed(options) : invalid(`The bus's ${problem}`)
}

export const make = (driver: Effect.Effect<Driver, BusError, Scope.Scope>): Layer.Layer<Bus, BusError> =>
  Layer.scopedContext(Effect.gen(function* () {
    const { connection, publish, subscribe } = yield* (yield* driver).connectMain
    const { id, role } = connection.settings
    const clientId = Redacted.make(connection.clientId)
    const bus: ConnectedBus = { id, role, clientId, publish, subscribe, [CONNECTION]: () => connection }
    return Context.add(Context.make(Bus, bus), Context.GenericTag<undefined>(TRANSPORT_KEY), undefined)
  }))
