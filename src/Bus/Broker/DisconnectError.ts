/** Why the broker ends a connection. */
import type { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"

/** The message is sent to the client and logged, so it must hold no text that came from the client. */
export class DisconnectError extends Error {
  constructor(readonly reason: keyof typeof ReasonCode, message: string) {
    super(message)
  }
}
