/**
 * A second driver, in memory, for a broker that is unlike MQTT's: it has subjects with dots and no topics, and no
 * window, acks, redelivery or wills. Whatever runs on it depends on Bus/Driver.ts alone.
 */
import { Effect, Mailbox } from "effect"
import * as Address from "../../src/Bus/Address.js"
import { BusError, closed, invalid } from "../../src/Bus/BusError.js"
import * as BusLayer from "../../src/Bus/BusLayer.js"
import * as BusSettings from "../../src/Bus/BusSettings.js"
import { Connection, MAX_MESSAGE_SIZE } from "../../src/Bus/Driver.js"
import { textProblem } from "../../src/Bus/internal/SafeText.js"
import { Timers } from "../../src/Bus/internal/Timers.js"

const subjectOf = ({ kind, path }) => [kind, ...path].map((part) => encodeURI(part).replaceAll(".", "%2E")).join(".")

const addressOf = (subject: string) => {
  const [kind, ...path] = subject.split(".").map(decodeURIComponent)
  return Address.make(kind, path)
}

const matches = (pattern: string, subject: string) =>
  pattern.endsWith(".*") ? `${subject}.`.startsWith(pattern.slice(0, -1)) : pattern === subject

const DEATHS = Address.make("other", ["deaths"])

const bytesOf = (payload) => typeof payload === "string" ? new TextEncoder().encode(payload) : payload

export class SubjectBroker {
  readonly consumers = new Set()
  readonly connections = new Set<SubjectConnection>()
  private readonly turns = new Map()

  /** Returns whether anybody gets it. A group's members take turns, however busy they are. */
  route(sender, { address, payload, replyTo, ...rest }) {
    const subject = subjectOf(address)
    const matching = [...this.consumers].filter(({ connection, excludesOwn, pattern }) =>
      matches(pattern, subject) && !(excludesOwn && connection === sender)
    )
    const chosen = [...new Set(matching.map(({ group }) => group))].flatMap((group) => {
      const members = matching.filter((each) => each.group === group)
      if (group === undefined) return members
      const key = `${group} ${members[0].pattern}`
      this.turns.set(key, (this.turns.get(key) ?? 0) + 1)
      return [members[this.turns.get(key) % members.length]]
    })
    const delivery = {
      ...rest,
      address: addressOf(subject),
      replyTo: replyTo && addressOf(subjectOf(replyTo)),
      payload: bytesOf(payload),
      expiry: undefined,
      isTruncated: false,
      ack: () => {}
    }
    for (const consumer of chosen) setImmediate(() => consumer.connection.isOnline && consumer.onMessage(delivery))
    return chosen.length > 0
  }

  readonly layer = BusLayer.make(Effect.map(BusSettings.make({}, [BusSettings.IN_MEMORY]), (settings) => {
    const connect = (options = {}) =>
      Effect.acquireRelease(
        Effect.map(
          Effect.all([Timers.make, Effect.runtime(), Effect.scope]),
          (parts) => new SubjectConnection(this, options.peer, driver, ...parts)
        ),
        (connection) => Effect.sync(() => connection.end(connection.reportsDeathOnClose))
      )
    const driver = { settings, connect, connectMain: Effect.map(connect(), withTopics) }
    return driver
  }))
}

class SubjectConnection extends Connection {
  capabilities = {
    reportsNoConsumers: true,
    reportsDeath: true,
    redelivers: false,
    queuesPastWindow: false,
    keepsOrder: false
  }

  isOnline = true
  state = { online: true, connack: {} }
  maxMessageSize = MAX_MESSAGE_SIZE
  backlog = 0
  caughtUp = Effect.async((resume) => void setImmediate(() => resume(Effect.void)))

  constructor(private readonly broker: SubjectBroker, readonly peer, ...parts) {
    super(...parts)
    broker.connections.add(this)
  }

  send(message, done) {
    const size = bytesOf(message.payload).length
    const [name, value] = message.userProperties?.find(([, value]) => textProblem(value)) ?? []
    if (!this.isOnline) done?.(closed(this.settings.id))
    else if (name) done?.(invalid(`The user property "${name}" ${textProblem(value)}`))
    else if (size > this.maxMessageSize) done?.(new BusError({ reason: "TooLarge", message: `${size} bytes` }))
    else {
      const result = this.broker.route(this, message) || !message.isReliable ? "sent" : "no consumers"
      if (message.isReliable) setImmediate(() => done?.(result))
      else done?.(result)
    }
    return { cancel: () => false }
  }

  consume(address, options, onMessage) {
    const { consumers } = this.broker
    const entry = { ...options, connection: this, pattern: subjectOf(address), onMessage }
    const consumer = { isActive: () => this.isOnline, leave: (done) => (consumers.delete(entry), done()) }
    return Effect.acquireRelease(
      Effect.sync(() => (consumers.add(entry), consumer)),
      () => Effect.sync(() => consumers.delete(entry))
    )
  }

  consumeDeaths(options, onDeath) {
    return this.consume(DEATHS, options, ({ payload }) => onDeath(JSON.parse(new TextDecoder().decode(payload))))
  }

  announceDeath(peer) {
    return this.send({ address: DEATHS, payload: JSON.stringify(peer) })
  }

  end(hasDied: boolean) {
    if (hasDied && this.peer) this.announceDeath(this.peer)
    this.isOnline = false
    this.broker.connections.delete(this)
    for (const each of this.broker.consumers) if (each.connection === this) this.broker.consumers.delete(each)
  }
}

/** As much of `Bus.publish` and `Bus.subscribe` as tests need to play a foreign peer. */
const withTopics = (connection: SubjectConnection) => ({
  connection,
  publish: (topic, payload, { correlationData, qos, responseTopic, userProperties = {} } = {}) =>
    Effect.map(connection.publish({
      address: Address.parse(topic),
      payload,
      isReliable: qos === 1,
      replyTo: responseTopic && Address.parse(responseTopic),
      correlationData,
      userProperties: Object.entries(userProperties)
    }), (hasConsumers) => ({ unheard: !hasConsumers })),
  subscribe: (filter) =>
    Effect.gen(function* () {
      const [, group, topic] = /^(?:\$share\/([^/]+)\/)?(.*)$/.exec(filter)
      const mailbox = yield* Mailbox.make()
      yield* connection.consume(Address.parse(topic.replace("#", Address.WILDCARD)), { group }, (delivery) =>
        mailbox.unsafeOffer({
          ...delivery,
          topic: delivery.address.text,
          text: new TextDecoder().decode(delivery.payload),
          responseTopic: delivery.replyTo?.text,
          userProperties: Object.fromEntries(delivery.userProperties ?? [])
        }))
      return { messages: Mailbox.toStream(mailbox) }
    })
})
