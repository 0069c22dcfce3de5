/** The subscriptions that a connection should have, kept through reconnects, and who listens to each. */
import { BusError, invalid } from "../BusError.js"
import type { Consumer } from "../Driver.js"
import { textSize } from "../internal/Bytes.js"
import { quote, textProblem } from "../internal/SafeText.js"
import type { Timers } from "../internal/Timers.js"
import type { FilterOptions } from "./MqttJsAdapter.js"
import type { Limits, NetworkConnection } from "./NetworkConnection.js"
import type { Publish } from "./Packet/Publish.js"
import { describeReason, ReasonCode } from "./Packet/ReasonCode.js"
import * as Topic from "./Packet/Topic.js"

/** How soon a subscription that was refused after a reconnect is asked for again. */
const RETRY_MILLIS = 2_000

/** `mqtt-packet` keeps the bytes of each smaller number for ever, and with them 8 KiB of Node's buffer pool. */
const FIRST_SUBSCRIPTION_ID = 16_384
const LAST_SUBSCRIPTION_ID = 268_435_455

export interface Listener {
  /**
   * Must not throw, and must call `ack` once, now or later. With `isTruncated` the message was over the size limit, and
   * its payload is incomplete.
   */
  onMessage(message: Publish, ack: () => void, isTruncated: boolean): void
  /** The broker refused the subscription after a reconnect. It is asked again until the listener leaves. */
  readonly onRefused?: ((error: BusError) => void) | undefined
}

export interface Subscriber extends Consumer {
  /** What the broker still sends is no longer for this listener. */
  remove(): void
}

interface Events {
  /** A subscription that had been granted was refused after a reconnect. */
  onRefused(error: BusError): void
  /** A message came for a listener that is gone. */
  onUnclaimed(ack: () => void): void
}

interface Member {
  readonly listener: Listener
  /** Set until the first SUBACK. */
  settle: ((error?: BusError) => void) | undefined
  hasLeft: boolean
}

interface Entry {
  readonly filter: string
  readonly pattern: string
  readonly options: FilterOptions
  readonly id: number
  members: ReadonlyArray<Member>
  /** Set where a later listener made the broker send the retained messages again: they are for those who joined. */
  retainedFor: ReadonlyArray<Member> | undefined
  isActive: boolean
}

const sameOptions = (a: FilterOptions, b: FilterOptions): boolean =>
  a.qos === b.qos && !a.noLocal === !b.noLocal && !a.retainAsPublished === !b.retainAsPublished
  && (a.retainHandling ?? 0) === (b.retainHandling ?? 0)
  && JSON.stringify(a.userProperties ?? []) === JSON.stringify(b.userProperties ?? [])

/** The most that a SUBSCRIBE takes beside its strings. */
const SUBSCRIBE_OVERHEAD = 19

/** Far less than any broker takes by default, where it announces no limit. */
const MAX_PROPERTY_BYTES = 64 * 1024

const propertyBytes = ({ userProperties = [] }: FilterOptions): number =>
  userProperties.reduce((sum, [name, value]) => sum + 5 + textSize(name) + textSize(value), 0)

const optionsProblem = (options: FilterOptions): string | undefined => {
  if (propertyBytes(options) > MAX_PROPERTY_BYTES) return `has over ${MAX_PROPERTY_BYTES} bytes of user properties`
  for (const [name, value] of options.userProperties ?? []) {
    const problem = textProblem(name) ?? textProblem(value)
    if (problem !== undefined) return `has a user property ${quote(name)} that ${problem}`
  }
  return undefined
}

/** The broker would close the connection over a subscription that its CONNACK has ruled out. */
const unsupportedReason = (entry: Entry, limits: Limits): number | undefined => {
  if (entry.filter !== entry.pattern && !limits.sharing) return ReasonCode.SharedSubscriptionsNotSupported
  if (/[+#]/.test(entry.pattern) && !limits.wildcards) return ReasonCode.WildcardSubscriptionsNotSupported
  const size = SUBSCRIBE_OVERHEAD + textSize(entry.filter) + propertyBytes(entry.options)
  return size > limits.packetSize ? ReasonCode.PacketTooLarge : undefined
}

export class Subscriptions {
  private readonly wanted: Map<string, Entry> = new Map()
  /** Also those that were left and may still get messages. */
  private readonly byId: Map<number, Entry> = new Map()
  private lastId: number = LAST_SUBSCRIPTION_ID
  private network: NetworkConnection | undefined

  constructor(private readonly timers: Timers, private readonly events: Events) {}

  /** `settle` is called once, on the first SUBACK, however many reconnects that takes. */
  add(
    filter: string,
    options: FilterOptions,
    listener: Listener,
    settle: (error?: BusError) => void
  ): Subscriber | BusError {
    const known = this.wanted.get(filter)
    const problem = Topic.filterProblem(filter) ?? optionsProblem(options)
      ?? (known !== undefined && !sameOptions(known.options, options)
        ? "is already subscribed with other options"
        : undefined)
    if (problem !== undefined) return invalid(`The filter ${quote(filter)} ${problem}`)

    const entry = known ?? this.create(filter, options)
    const member: Member = { listener, settle, hasLeft: false }
    entry.members = [...entry.members, member]
    if (known !== undefined && !options.retainAsPublished)
      entry.retainedFor = entry.members.filter((each) => each.settle)
    if (this.network !== undefined) this.request(this.network, entry)
    return {
      isActive: () => entry.isActive || member.hasLeft,
      leave: (done) => this.leave(entry, member, done),
      remove: () => {
        this.leave(entry, member)
        entry.members = entry.members.filter((each) => each !== member)
        if (entry.members.length === 0) this.byId.delete(entry.id)
      }
    }
  }

  /** Subscribes to everything on a new network connection, and calls `done` when the broker has answered. */
  attach(network: NetworkConnection, done: () => void): void {
    this.network = network
    let open = this.wanted.size + 1
    const answered = (): void => void (--open === 0 && done())
    for (const entry of [...this.wanted.values()]) {
      entry.retainedFor = undefined
      this.request(network, entry, answered)
    }
    answered()
  }

  detach(): void {
    this.network = undefined
    for (const entry of this.wanted.values()) entry.isActive = false
  }

  close(error: BusError): void {
    this.detach()
    for (const entry of [...this.byId.values()]) this.notify(entry, error)
  }

  dispatch(message: Publish, ack: () => void, isTruncated: boolean): void {
    const members = this.membersFor(message)
    if (members.length === 1) return members[0]!.listener.onMessage(message, ack, isTruncated)
    if (members.length === 0) return this.events.onUnclaimed(ack)
    let open = members.length + 1
    const ackOne = (): void => void (--open === 0 && ack())
    for (const member of members) member.listener.onMessage(message, ackOne, isTruncated)
    ackOne()
  }

  private membersFor(message: Publish): ReadonlyArray<Member> {
    const ids = message.subscriptionIds
    if (ids?.length === 1 && !message.retain) return this.byId.get(ids[0]!)?.members ?? []
    const of = (entry: Entry | undefined): ReadonlyArray<Member> =>
      message.retain && entry?.retainedFor !== undefined
        ? entry.retainedFor.filter((member) => entry.members.includes(member))
        : entry?.members ?? []
    if (ids !== undefined) return ids.flatMap((id) => of(this.byId.get(id)))
    return [...this.byId.values()].filter((entry) => Topic.matches(entry.pattern, message.topic)).flatMap(of)
  }

  private create(filter: string, options: FilterOptions): Entry {
    do this.lastId = this.lastId === LAST_SUBSCRIPTION_ID ? FIRST_SUBSCRIPTION_ID : this.lastId + 1
    while (this.byId.has(this.lastId))
    const { pattern } = Topic.parseFilter(filter)
    const entry: Entry = {
      filter,
      pattern,
      options,
      id: this.lastId,
      members: [],
      retainedFor: undefined,
      isActive: false
    }
    this.wanted.set(filter, entry)
    this.byId.set(entry.id, entry)
    return entry
  }

  private request(network: NetworkConnection, entry: Entry, done?: () => void, isRetry: boolean = false): void {
    const onAnswer = (reasonCode: number): void => {
      entry.isActive = reasonCode < ReasonCode.UnspecifiedError
      if (entry.isActive) this.notify(entry)
      else this.refused(network, entry, reasonCode, isRetry)
      done?.()
    }
    const refusal = unsupportedReason(entry, network.limits)
    const id = network.limits.subscriptionIds ? entry.id : undefined
    if (refusal !== undefined) onAnswer(refusal)
    else network.mqttJs.subscribe(entry.filter, entry.options, id, onAnswer)
  }

  private refused(network: NetworkConnection, entry: Entry, reasonCode: number, isRetry: boolean): void {
    // A client id is a secret on a frontend bus.
    const filter = quote(entry.filter.replace(/^priv\/[^/]+/, "priv/…"))
    const message = `The broker refused the subscription to ${filter}: ${describeReason(reasonCode)}`
    const error = new BusError({ reason: "Refused", reasonCode, message })
    if (!isRetry && entry.members.some((member) => member.settle === undefined)) this.events.onRefused(error)
    this.notify(entry, error)
    this.timers.after(RETRY_MILLIS, () => {
      if (this.network === network && this.wanted.get(entry.filter) === entry && !entry.isActive) {
        this.request(network, entry, undefined, true)
      }
    })
  }

  private notify(entry: Entry, error?: BusError): void {
    for (const member of entry.members) {
      const settle = member.settle
      member.settle = undefined
      if (settle !== undefined) settle(error)
      else if (error !== undefined) member.listener.onRefused?.(error)
    }
  }

  private leave(entry: Entry, member: Member, done: () => void = () => {}): void {
    member.hasLeft = true
    if (this.wanted.get(entry.filter) !== entry || entry.members.some((each) => !each.hasLeft)) return done()
    this.wanted.delete(entry.filter)
    if (this.network === undefined || unsupportedReason(entry, this.network.limits) !== undefined) done()
    else this.network.mqttJs.unsubscribe(entry.filter, done)
  }
}
