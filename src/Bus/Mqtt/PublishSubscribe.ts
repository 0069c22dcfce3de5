/** `Bus.publish` and `Bus.subscribe` on MQTT, where users name topics and may use all of its options. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { BusError, invalid } from "../BusError.js"
import type { Message, Published, PublishOptions, SubscribeOptions, Subscription } from "../BusService.js"
import { MAX_MESSAGE_SIZE } from "../Driver.js"
import * as BusOptionCheck from "../internal/BusOptionCheck.js"
import { quote } from "../internal/SafeText.js"
import { StreamBuffer } from "../internal/StreamBuffer.js"
import { waitAtMost } from "../internal/Timers.js"
import { MqttConnection } from "./MqttConnection.js"
import type { FilterOptions } from "./MqttJsAdapter.js"
import type { Publish } from "./Packet/Publish.js"
import { ReasonCode } from "./Packet/ReasonCode.js"
import * as UserProperties from "./Packet/UserProperties.js"
import type { Listener } from "./Subscriptions.js"

export const publish = (
  connection: MqttConnection,
  topic: string,
  payload: string | Uint8Array,
  options: PublishOptions
): Effect.Effect<Published, BusError> => {
  const problem = BusOptionCheck.ofPublish(topic, payload, options)
  if (problem !== undefined) return invalid(`Cannot publish: ${problem}`)
  const { qos = 0, expiry, userProperties, retain, responseTopic, correlationData, contentType } = options
  const sent = connection.publishPacket({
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
  return Effect.map(sent, (hasConsumers) => {
    const reasonCode = qos === 0 ? undefined : hasConsumers ? ReasonCode.Success : ReasonCode.NoMatchingSubscribers
    // Not enumerable, because programs compare the whole result with `{ unheard }`.
    return Object.defineProperty({ unheard: !hasConsumers }, "reasonCode", { value: reasonCode })
  })
}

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

/** What a failed effect has acquired is released at once, and not only with the caller's scope. */
const allOrNothing = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>): Effect.Effect<A, E, Scope.Scope> =>
  Effect.flatMap(Effect.flatMap(Effect.scope, (scope) => Scope.fork(scope, ExecutionStrategy.sequential)), (own) =>
    Effect.onError(Scope.extend(effect, own), (cause) => Scope.close(own, Exit.failCause(cause))))

export const subscribe = (
  main: MqttConnection,
  oneOrMore: string | ReadonlyArray<string>,
  options: SubscribeOptions
): Effect.Effect<Subscription, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const filters = [oneOrMore].flat()
    const wrongType = BusOptionCheck.ofSubscribe(oneOrMore, options)
    const problem = wrongType === undefined ? problemOf(filters, options) : `Cannot subscribe: ${wrongType}`
    if (problem !== undefined) return yield* invalid(problem)

    // A member of a group gets its own connection: its own window, and on closing, the broker takes back the rest.
    const isMember = filters.every(isShared)
    const connection = isMember
      ? yield* MqttConnection.make(main.driver, { window: options.prefetch ?? PREFETCH, isGroupMember: isMember })
      : main
    const buffer = new StreamBuffer<readonly [Publish, () => void]>(options.capacity)
    const unacknowledged = new Set<() => void>()
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        buffer.clear()
        buffer.end()
        // Nobody else could get these, and each would hold a slot of the main connection's window for ever.
        if (!isMember) {
          for (const ack of unacknowledged) ack()
        }
      })
    )

    const listener: Listener = {
      onMessage: (message, ack, isTruncated) => {
        if (isTruncated) {
          const text = `A message on ${quote(message.topic)} is over the limit of ${MAX_MESSAGE_SIZE} bytes`
          buffer.end(new BusError({ reason: "TooLarge", message: text }))
        }
        const ackOnce = (): void => void (unacknowledged.delete(ackOnce) && ack())
        if (message.qos > 0) unacknowledged.add(ackOnce)
        if (!buffer.offer([message, ackOnce], message.payload.length) && (isTruncated || !isMember)) ackOnce()
      },
      onRefused: (error) => buffer.end(error)
    }
    const filterOptions: FilterOptions = {
      qos: options.qos ?? 1,
      noLocal: options.noLocal,
      retainAsPublished: options.retainAsPublished,
      retainHandling: options.retained === false ? 2 : 0,
      userProperties: UserProperties.toPairs(options.userProperties)
    }
    const subscribers = yield* Effect.forEach(
      new Set(filters),
      (filter) => connection.subscribe(filter, filterOptions, listener),
      { concurrency: PREFETCH }
    )

    const scope = yield* Effect.scope
    const finish = Effect.sync(() => {
      for (const subscriber of subscribers) subscriber.remove()
      buffer.end()
    })
    // A group's backlog moves only as the reader acknowledges, so `unsubscribe` cannot wait for it.
    const afterBacklog = Effect.zipRight(waitAtMost(connection.settings.timeoutMillis, connection.caughtUp), finish)
    return {
      messages: buffer.stream(([message, ack]) => {
        if (!options.manualAck) ack()
        return toMessage(message, ack)
      }),
      unsubscribe: yield* Effect.once(Effect.zipRight(
        connection.leave(subscribers),
        isMember ? Effect.forkIn(afterBacklog, scope) : finish
      ))
    }
  }).pipe(allOrNothing)
