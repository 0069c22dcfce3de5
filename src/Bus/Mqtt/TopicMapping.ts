/** The driver's addresses and messages as MQTT's topics and packets, and back. docs/wire.md lists the topics. */
import * as Address from "../Address.js"
import type { Delivery, Message, Peer } from "../Driver.js"
import type { Will } from "./MqttJsAdapter.js"
import type { Publish } from "./Packet/Publish.js"

/** Beekeeper's protocol was made for MQTT, so its notation for an address is the topic. */
const topicOf = (address: Address.Address): string => address.text

export const filterOf = (address: Address.Address, group: string | undefined): string => {
  const filter = address.path.at(-1) === Address.WILDCARD ? `${topicOf(address).slice(0, -1)}#` : topicOf(address)
  return group === undefined ? filter : `$share/${group}/${filter}`
}

export const toPublish = (message: Message): Publish<Uint8Array | string> => ({
  topic: topicOf(message.address),
  payload: message.payload,
  qos: message.isReliable ? 1 : 0,
  responseTopic: message.replyTo && topicOf(message.replyTo),
  correlationData: message.correlationData,
  contentType: message.contentType,
  expiry: message.expiry,
  userProperties: message.userProperties
})

export const toDelivery = (publish: Publish, ack: () => void, isTruncated: boolean): Delivery => ({
  address: Address.parse(publish.topic),
  payload: publish.payload,
  isReliable: publish.qos > 0,
  replyTo: publish.responseTopic === undefined ? undefined : Address.parse(publish.responseTopic),
  correlationData: publish.correlationData,
  contentType: publish.contentType,
  expiry: publish.expiry,
  userProperties: publish.userProperties,
  isTruncated,
  ack
})

/** A death is a will, on a topic that ends with the peer's service. */
export const deathAddress = (role: string, service: string | undefined): Address.Address =>
  Address.notification(role, service === undefined ? "_bkpr.dead" : `_bkpr.dead.${service}`)

export const willOf = (role: string, { name, service }: Peer): Will =>
  ({ topic: topicOf(deathAddress(role, service)), payload: name })

export const peerOf = ({ address, payload }: Delivery): Peer =>
  ({ service: address.path.slice(3).join(".") || undefined, name: new TextDecoder().decode(payload) })
