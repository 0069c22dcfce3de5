/** Listens for notifications by name or pattern, with no contract. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import { BusError } from "../../Bus/BusError.js"
import { quote } from "../../Bus/internal/SafeText.js"
import * as CurrentTransport from "../Transport/CurrentTransport.js"
import type { Notification } from "../Transport/Transport.js"
import * as MethodName from "./MethodName.js"

const isBusPattern = (pattern: string): boolean =>
  pattern === MethodName.ANY || MethodName.isMethodName(pattern.replace(/\.\*$/, ".any"))

/** With `isExact`, params have a `LongInteger` for each integer that a double would round. */
export const listenByName = (
  pattern: string,
  isExact: boolean
): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, CurrentTransport.Transport | Scope.Scope> =>
  Effect.flatMap(CurrentTransport.get(pattern, false), (transport) =>
    transport.nameOf !== undefined || isBusPattern(pattern)
      ? transport.listen(pattern, isExact)
      : new BusError({ reason: "Invalid", message: `${quote(pattern)} is not service.method, service.* or *` }))
