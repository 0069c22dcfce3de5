/** Sending an answer to the Response Topic of its request. */
import * as Effect from "effect/Effect"
import { deflateSync } from "node:zlib"
import { BusError } from "../../Bus/BusError.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import type { Connection } from "../../Bus/Mqtt/MqttConnection.js"
import { MAX_PACKET_SIZE } from "../../Bus/Mqtt/NetworkConnection.js"
import type { Publish, UserProperties } from "../../Bus/Mqtt/Packet/Publish.js"
import type { Outcome } from "../../Bus/Mqtt/PublishQueue.js"
import * as RpcError from "../../Rpc/RpcError.js"
import * as StreamFrame from "../../Rpc/Transport/Bus/StreamFrame.js"
import { Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"

/** The size limit holds for the inflated text too, so one that is over it goes on to be refused as it is. */
export const deflated = (text: string, above: number | undefined): string | Uint8Array => {
  if (above === undefined) return text
  const size = textSize(text)
  return size > above && size <= MAX_PACKET_SIZE ? deflateSync(text) : text
}

/** `properties` are those of a frame. */
export const publish = (
  connection: Connection,
  request: Publish,
  payload: string | Uint8Array,
  properties: UserProperties | undefined,
  done: (outcome: Outcome) => void
): void => {
  if (request.responseTopic === undefined) return done("sent")
  const address = propertyOf(request, Property.callerAddress)
  const isRoutedFrame = address !== undefined && properties !== undefined && typeof payload === "string"
  connection.outbox.send({
    topic: request.responseTopic,
    payload: isRoutedFrame ? StreamFrame.withProperties(payload, properties) : payload,
    qos: 0,
    correlationData: request.correlationData,
    userProperties: address === undefined ? properties : [[Property.callerAddress, address], ...properties ?? []]
  }, done)
}

/**
 * Sends a response, or `instead` of one that is too large, an error. `done` is called once it is written, so that the
 * request's PUBACK follows it.
 */
export const respond = (
  connection: Connection,
  request: Publish,
  payload: string | Uint8Array,
  properties: UserProperties | undefined,
  instead: ((error: RpcError.MessageTooLarge) => string) | undefined,
  done: () => void
): void =>
  publish(connection, request, payload, properties, (outcome) => {
    if (!(outcome instanceof BusError)) return done()
    connection.run(Effect.logError(`A response to a request on ${request.topic} was not sent. ${outcome.message}`))
    if (outcome.reason !== "TooLarge" || instead === undefined) return done()
    const error = new RpcError.MessageTooLarge({ data: `the response was not sent. ${outcome.message}` })
    respond(connection, request, instead(error), properties, undefined, done)
  })
