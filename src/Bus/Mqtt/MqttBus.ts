/** The `Bus` service over a `Connection`. */
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import type { BusError } from "../BusError.js"
import type { BusOptions } from "../BusOptions.js"
import { Bus, type BusService, type PublishOptions, type Published, TRANSPORT_KEY } from "../BusService.js"
import * as BusOptionCheck from "../internal/BusOptionCheck.js"
import { Connection, type ConnectionOptions } from "./MqttConnection.js"
import * as MqttSettings from "./MqttSettings.js"
import { ReasonCode } from "./Packet/ReasonCode.js"
import * as UserProperties from "./Packet/UserProperties.js"
import { type Endpoint, invalid } from "./Socket/Endpoint.js"
import { subscribe } from "./SubscriptionStream.js"

const { withoutNulls } = BusOptionCheck

const connections = new WeakMap<BusService, Connection>()

/** The connection under the current `Bus`, for the framework's own per-message paths. */
export const connection: Effect.Effect<Connection, never, Bus> = Effect.flatMap(Bus, (bus) => {
  const found = connections.get(bus)
  return found === undefined
    ? Effect.dieMessage(
      "This Bus was not made by a layer of this copy of effect-beekeeper. In tests, use Bus.layerMemory."
    )
    : Effect.succeed(found)
})

const publish = (
  connection: Connection,
  topic: string,
  payload: string | Uint8Array,
  options: PublishOptions
): Effect.Effect<Published, BusError> => {
  const problem = BusOptionCheck.ofPublish(topic, payload, options)
  if (problem !== undefined) return invalid(`Cannot publish: ${problem}`)
  const { qos = 0, expiry, userProperties, retain, responseTopic, correlationData, contentType } = options
  const sent = connection.publish({
    topic,
    payload,
    qos,
    retain,
    responseTopic,
    correlationData,
    contentType,
    expiry: expiry === undefined ? undefined : Math.min(Math.max(Math.ceil(Duration.toSeconds(expiry)), 1), 0xffffffff),
    userProperties: UserProperties.toPairs(userProperties)
  })
  return Effect.map(sent, (heard) => {
    const reasonCode = qos === 0 ? undefined : heard ? ReasonCode.Success : ReasonCode.NoMatchingSubscribers
    // Not enumerable, because programs compare the whole result with `{ unheard }`.
    return Object.defineProperty({ unheard: !heard }, "reasonCode", { value: reasonCode })
  })
}

/** What a failed effect has acquired is released at once, and not only with the caller's scope. */
const allOrNothing = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>): Effect.Effect<A, E, Scope.Scope> =>
  Effect.flatMap(Effect.flatMap(Effect.scope, (scope) => Scope.fork(scope, ExecutionStrategy.sequential)), (own) =>
    Effect.onError(Scope.extend(effect, own), (cause) => Scope.close(own, Exit.failCause(cause))))

/** What a layer was given, as options whose types are right. */
export const optionsOf = (target: string | Redacted.Redacted | BusOptions): Effect.Effect<BusOptions, BusError> => {
  const options = typeof target === "string" || Redacted.isRedacted(target) ? { url: target } : withoutNulls(target)
  const problem = BusOptionCheck.ofBus(options)
  return problem === undefined ? Effect.succeed(options) : invalid(`The bus's ${problem}`)
}

export const make = (
  options: BusOptions,
  endpoints: ReadonlyArray<Endpoint>,
  connectionOptions?: ConnectionOptions
): Effect.Effect<BusService, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* MqttSettings.make(options, endpoints)
    const connection = yield* Connection.make(settings, connectionOptions)
    const bus: BusService = {
      id: settings.id,
      role: settings.role,
      clientId: Redacted.make(connection.clientId),
      publish: (topic, payload, options) => publish(connection, topic, payload, withoutNulls(options ?? {})),
      subscribe: (filters, options) => allOrNothing(subscribe(connection, filters, withoutNulls(options ?? {})))
    }
    connections.set(bus, connection)
    return bus
  })

export const layer = <E>(bus: Effect.Effect<BusService, E, Scope.Scope>): Layer.Layer<Bus, E> =>
  Layer.scopedContext(
    Effect.map(
      bus,
      (bus) => Context.add(Context.make(Bus, bus), Context.GenericTag<undefined>(TRANSPORT_KEY), undefined)
    )
  )
