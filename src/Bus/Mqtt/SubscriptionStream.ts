/** `Bus.subscribe`: a connection's callbacks as a `Stream` of messages. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { BusError } from "../BusError.js"
import type { Message, SubscribeOptions, Subscription } from "../BusService.js"
import * as BusOptionCheck from "../internal/BusOptionCheck.js"
import { quote } from "../internal/SafeText.js"
import { StreamBuffer } from "../internal/StreamBuffer.js"
import { Connection } from "./MqttConnection.js"
import type { FilterOptions } from "./MqttJsAdapter.js"
import { MAX_PACKET_SIZE } from "./NetworkConnection.js"
import type { Publish } from "./Packet/Publish.js"
import * as UserProperties from "./Packet/UserProperties.js"
import type { Listener } from "./Subscriptions.js"

const PREFETCH = 64

const lenient = new TextDecoder()

const toMessage = (publish: Publish, ack: () => void): Message => ({
  topic: publish.topic,
  payload: publish.payload,
  get text() {
    return lenient.decode(publish.payload)
  },
  qos: publish.qos === 0 ? 0 : 1,
  retain: publish.retain ?? false,
  expiry: publish.expiry === undefined ? undefined : Duration.seconds(publish.expiry),
  responseTopic: publish.responseTopic,
  correlationData: publish.correlationData,
  contentType: publish.contentType,
  userProperties: UserProperties.byName(publish.userProperties),
  ack: Effect.sync(ack)
})

const isShared = (filter: string): boolean => filter.startsWith("$share/")

const problemOf = (filters: ReadonlyArray<string>, options: SubscribeOptions): string | undefined => {
  if (filters.length === 0) return "A subscription needs a filter"
  if (filters.some(isShared) && !filters.every(isShared)) return "Shared and plain filters need separate subscriptions"
  if (filters.some(isShared) && options.noLocal) return "MQTT does not allow noLocal with a shared filter"
  return undefined
}

export const subscribe = (
  main: Connection,
  oneOrMore: string | ReadonlyArray<string>,
  options: SubscribeOptions
): Effect.Effect<Subscription, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const filters = [oneOrMore].flat()
    const wrongType = BusOptionCheck.ofSubscribe(oneOrMore, options)
    const problem = wrongType === undefined ? problemOf(filters, options) : `Cannot subscribe: ${wrongType}`
    if (problem !== undefined) return yield* new BusError({ reason: "Invalid", message: problem })

    // A member of a group gets its own connection: its own window, and on closing, the broker takes back the rest.
    const isMember = filters.every(isShared)
    const connection = isMember
      ? yield* Connection.make(main.settings, { receiveMaximum: options.prefetch ?? PREFETCH, isMember })
      : main
    const inbox = new StreamBuffer<readonly [Publish, () => void]>(options.capacity)
    const unacknowledged = new Set<() => void>()
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        inbox.clear()
        inbox.end()
        // Nobody else could get these, and each would hold a slot of the main connection's window for ever.
        if (!isMember) {
          for (const ack of unacknowledged) ack()
        }
      })
    )

    const listener: Listener = {
      onMessage: (message, ack, isCut) => {
        if (isCut) {
          const text = `A message on ${quote(message.topic)} is over the limit of ${MAX_PACKET_SIZE} bytes`
          inbox.end(new BusError({ reason: "TooLarge", message: text }))
        }
        const ackOnce = (): void => void (unacknowledged.delete(ackOnce) && ack())
        if (message.qos > 0) unacknowledged.add(ackOnce)
        if (!inbox.offer([message, ackOnce], message.payload.length) && (isCut || !isMember)) ackOnce()
      },
      onRefused: (error) => inbox.end(error)
    }
    const filterOptions: FilterOptions = {
      qos: options.qos ?? 1,
      noLocal: options.noLocal,
      retainAsPublished: options.retainAsPublished,
      retainHandling: options.retained === false ? 2 : 0,
      userProperties: UserProperties.toPairs(options.userProperties)
    }
    const memberships = yield* Effect.forEach(
      new Set(filters),
      (filter) => connection.listen(filter, filterOptions, listener),
      { concurrency: PREFETCH }
    )

    const scope = yield* Effect.scope
    const finish = Effect.sync(() => {
      for (const membership of memberships) membership.remove()
      inbox.end()
    })
    // A group's backlog moves only as the reader acknowledges, so `unsubscribe` cannot wait for it.
    const afterBacklog = Effect.zipRight(
      connection.within(connection.settings.timeoutMillis, connection.caughtUp),
      finish
    )
    return {
      messages: inbox.stream(([message, ack]) => {
        if (!options.manualAck) ack()
        return toMessage(message, ack)
      }),
      unsubscribe: yield* Effect.once(Effect.zipRight(
        connection.leave(memberships),
        isMember ? Effect.forkIn(afterBacklog, scope) : finish
      ))
    }
  })
