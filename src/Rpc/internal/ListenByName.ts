/** Listening by name, with no contract. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import { BusError } from "../../Bus/BusError.js"
import { quote } from "../../Bus/internal/SafeText.js"
import type { Notification, Transport } from "../Transport/Transport.js"
import * as MethodName from "./MethodName.js"

const isValid = (transport: Transport, pattern: string): boolean =>
  transport.nameOf !== undefined || pattern === MethodName.ANY || MethodName.isMethodName(pattern.replace(/\.\*$/, ".any"))

export const listenOn = (
  transport: Transport,
  pattern: string,
  isExact: boolean
): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Scope.Scope> =>
  isValid(transport, pattern)
    ? transport.listen(pattern, isExact)
    : new BusError({ reason: "Invalid", message: `${quote(pattern)} is not service.method, service.* or *` })
