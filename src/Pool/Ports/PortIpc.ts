/** What a worker process and its pool tell each other about shared ports. */
import * as Predicate from "effect/Predicate"
import type * as ListeningPort from "./ListeningPort.js"

/** `name` tells a worker's listeners apart. */
export type PortRequest =
  | { readonly bkpr: "listen", readonly name: string, readonly address: ListeningPort.Address, readonly id: number }
  | { readonly bkpr: "unlisten", readonly id: number }

/** A `connection` comes with its socket, and none comes after `unlistened`. */
export type PortReply =
  & { readonly id: number }
  & (
    | { readonly bkpr: "listening", readonly at: string }
    | { readonly bkpr: "unable", readonly message: string, readonly code: string }
    | { readonly bkpr: "connection" }
    | { readonly bkpr: "unlistened", readonly hasSuccessor: boolean }
  )

const isAddress = (value: unknown): boolean =>
  Predicate.isRecord(value) && ("path" in value ? Predicate.isString(value.path) : "port" in value)

export const isPortRequest = (message: unknown): message is PortRequest =>
  Predicate.isRecord(message) && Predicate.isNumber(message.id) && (
    message.bkpr === "unlisten"
    || (message.bkpr === "listen" && Predicate.isString(message.name) && isAddress(message.address))
  )

export const isPortReply = (message: unknown): message is PortReply =>
  Predicate.isRecord(message) && Predicate.isNumber(message.id) && (
    message.bkpr === "connection"
    || (message.bkpr === "listening" && Predicate.isString(message.at))
    || (message.bkpr === "unable" && Predicate.isString(message.message) && Predicate.isString(message.code))
    || (message.bkpr === "unlistened" && Predicate.isBoolean(message.hasSuccessor))
  )
