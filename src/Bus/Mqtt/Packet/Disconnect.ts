/** The DISCONNECT packet. */
import { MalformedPacket, Reader } from "./DataTypes.js"
import { Property } from "./Publish.js"
import { ReasonCode } from "./ReasonCode.js"

export const DISCONNECT = 14

const SESSION_EXPIRY = 0x11
const SERVER_REFERENCE = 0x1c
const REASON_STRING = 0x1f

export interface Disconnect {
  readonly reasonCode: number
  readonly reasonString: string | undefined
}

export const encodeDisconnect = (reasonCode: number): Uint8Array => Uint8Array.of(DISCONNECT << 4, 2, reasonCode, 0)

/** Throws `MalformedPacket`. */
export const decodeDisconnect = (packet: Uint8Array): Disconnect => {
  const body = new Reader(packet, 1, packet.length)
  const size = body.varInt()
  const reasonCode = size === 0 ? ReasonCode.Success : body.byte()
  let reasonString: string | undefined
  if (size > 1) body.varInt()
  while (body.offset < body.end) {
    const id = body.byte()
    if (id === REASON_STRING) reasonString = body.text()
    else if (id === SESSION_EXPIRY) body.uint32()
    else if (id === SERVER_REFERENCE) body.binary()
    else if (id === Property.user) void [body.binary(), body.binary()]
    else throw new MalformedPacket(`DISCONNECT has no property ${id}`)
  }
  return { reasonCode, reasonString }
}
