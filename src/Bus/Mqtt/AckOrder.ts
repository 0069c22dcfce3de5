/** When PUBACKs go out: each as soon as its message is done, or in the order of arrival. */
import { Fifo } from "../internal/Fifo.js"

/** Makes the ack of one incoming message. Only its first call counts. */
export type MakeAck = (packetId: number) => () => void

type Write = (packetId: number) => void

/** Each message is acknowledged as soon as it is done, so that a slow one holds only its own slot. */
export const unordered = (write: Write): MakeAck => (packetId) => {
  let isDone = false
  return () => {
    if (!isDone) write(packetId)
    isDone = true
  }
}

/** In order of arrival, as the standard asks (section 4.6). */
export const ordered = (write: Write): MakeAck => {
  const open = new Fifo<{ readonly packetId: number, isDone: boolean }>()
  return (packetId) => {
    const entry = { packetId, isDone: false }
    open.push(entry)
    return () => {
      entry.isDone = true
      while (open.peek()?.isDone) write(open.shift()!.packetId)
    }
  }
}
