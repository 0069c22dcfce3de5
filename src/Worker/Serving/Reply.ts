/** Sends an answer to the reply address of its request. */
import * as Effect from "effect/Effect"
import { deflateSync } from "node:zlib"
import { BusError } from "../../Bus/BusError.js"
import { type Connection, type Delivery, MAX_MESSAGE_SIZE, type SendResult, type UserProperties } from "../../Bus/Driver.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import * as RpcError from "../../Rpc/RpcError.js"
import * as StreamFrame from "../../Rpc/Transport/Bus/StreamFrame.js"
import { Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"

/** The size limit holds for the inflated text too, so one that is over it goes on to be refused as it is. */
export const deflated = (text: string, above: number | undefined): string | Uint8Array => {
  if (above === undefined) return text
  const size = textSize(text)
  return size > above && size <= MAX_MESSAGE_SIZE ? deflateSync(text) : text
}

/** `properties` are those of a frame. */
export const send = (
  connection: Connection,
  request: Delivery,
  payload: string | Uint8Array,
  properties: UserProperties | undefined,
  done: (result: SendResult) => void
): void => {
  if (request.replyTo === undefined) return done("sent")
  const caller = propertyOf(request, Property.callerAddress)
  const isRoutedFrame = caller !== undefined && properties !== undefined && typeof payload === "string"
  connection.send({
    address: request.replyTo,
    payload: isRoutedFrame ? StreamFrame.withProperties(payload, properties) : payload,
    correlationData: request.correlationData,
    userProperties: caller === undefined ? properties : [[Property.callerAddress, caller], ...properties ?? []]
  }, done)
}

/**
 * Sends a response, or `instead` of one that is too large, an error. `done` is called once it is written, so that the
 * request's ack follows it.
 */
export const respond = (
  connection: Connection,
  request: Delivery,
  payload: string | Uint8Array,
  properties: UserProperties | undefined,
  instead: ((error: RpcError.MessageTooLarge) => string) | undefined,
  done: () => void
): void =>
  send(connection, request, payload, properties, (result) => {
    if (!(result instanceof BusError)) return done()
    const text = `A response to a request on ${request.address.text} was not sent. ${result.message}`
    connection.run(Effect.logError(text))
    if (result.reason !== "TooLarge" || instead === undefined) return done()
    const error = new RpcError.MessageTooLarge({ data: `the response was not sent. ${result.message}` })
    respond(connection, request, instead(error), properties, undefined, done)
  })
