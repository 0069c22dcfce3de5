/** Prints JSON-RPC responses, within the limits of a batch and of memory. */
import { MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { type Answer, type Failure, failure } from "../../../Worker/Serving/ErrorResponse.js"
import type { ActiveMessage } from "./ActiveMessages.js"
import * as GatewayMetrics from "./GatewayMetrics.js"

/** A response this short fits in the memory that its request has reserved. */
export const SMALL_LENGTH = 1024

/** Made once: a new error's stack would keep alive the large response that the error replaces. */
export const noRoom: RpcError.MessageTooLarge = new RpcError.MessageTooLarge({
  data: "the request has run, and the gateway has no room for its response now"
})

export const busy: Failure =
  failure(new RpcError.Overloaded({ data: "too many requests are under way at the gateway" }))

const batchTooLarge: Failure = failure(
  new RpcError.MessageTooLarge({ data: `the batch's responses are over ${MAX_MESSAGE_SIZE} bytes` })
)

/** For a service's `1e999`, which is parsed as infinity. */
export const unprintable: Failure = failure(
  new RpcError.InvalidResponse({ data: "the service's response has a value that JSON cannot hold" })
)

/** As the standard's examples have it: no `data` where there is nothing to add, and its own capitals. */
export const print = (id: RpcMessage.Id, answer: Answer): string => {
  if (typeof answer === "string") return RpcMessage.printResult(id, answer)
  const { error, tag } = answer
  const message = tag === "InvalidRequest" ? "Invalid Request" : "title" in error ? error.title : error.message
  const data = tag === "MethodNotFound" ? undefined : error.data ?? undefined
  try {
    return `{"jsonrpc":"2.0","error":${RpcMessage.stringifyError({ code: error.code, message, data })},"id":${id}}`
  } catch {
    return print(id, unprintable)
  }
}

/** Counts and prints the refusal of a message that was not parsed, and so has no id. */
export const refusal = (why: Failure): string => print(RpcMessage.NULL_ID, GatewayMetrics.refused(why))

export const tooLarge = (maxSize: number): string =>
  refusal(failure(new RpcError.MessageTooLarge({ data: `the request is over ${maxSize} bytes` })))

/** Prints each answer as it comes, so that a batch keeps none that it will not send. */
export const printer = (message: ActiveMessage, isBatch: boolean): (id: RpcMessage.Id, answer: Answer) => string => {
  let length = 0
  return (id, answer) => {
    const text = print(id, answer)
    if (isBatch && length + text.length > MAX_MESSAGE_SIZE) return print(id, batchTooLarge)
    if (text.length > SMALL_LENGTH && !message.reserve(text.length)) return print(id, failure(noRoom))
    length += text.length
    return text
  }
}

/** Undefined where only notifications came. */
export const join = (responses: ReadonlyArray<string | undefined>, isBatch: boolean): string | undefined => {
  const texts = responses.filter((text) => text !== undefined)
  return isBatch && texts.length > 0 ? `[${texts.join(",")}]` : texts[0]
}
