/** Node's streams and `ws` connections as a `Socket`. */
import * as Net from "node:net"
import type { WebSocket } from "ws"
import { every, type Socket, type SocketEvents } from "./Socket.js"

const defer = (task: () => void): void => void setImmediate(task)

export const fromStream = (stream: Net.Socket): Socket => {
  let failure: Error | undefined
  stream.setNoDelay(true).on("error", (error) => failure ??= error)
  return {
    attach: (events) => {
      stream
        .on("data", (chunk) => events.onData(chunk))
        .on("drain", () => events.onDrain())
        .once("close", () => events.onClose(failure))
    },
    write: (bytes) => {
      if (stream.writable) stream.write(bytes)
    },
    buffered: () => stream.writableLength,
    defer,
    every,
    end: () => void stream.end(),
    destroy: () => void stream.destroy()
  }
}

/** One for the process, since each read is copied out of it at once. */
let readBuffer: Buffer | undefined

/** Dials TCP with a callback for reads, which spares each of them Node's stream and a fresh buffer of 64 KiB. */
export const connect = (
  address: { readonly host: string, readonly port: number }
): readonly [Net.Socket, () => Socket] => {
  let events: SocketEvents | undefined
  const buffer = readBuffer ??= Buffer.allocUnsafe(64 * 1024)
  const callback = (size: number): boolean => {
    const chunk = Buffer.allocUnsafe(size)
    buffer.copy(chunk, 0, 0, size)
    events?.onData(chunk)
    return true
  }
  const stream = Net.connect({ ...address, onread: { buffer, callback } })
  return [stream, () => {
    const socket = fromStream(stream)
    return { ...socket, attach: (given) => socket.attach(events = given) }
  }]
}

export const fromWebSocket = (webSocket: WebSocket): Socket => {
  let failure: Error | undefined
  let onWritten: (() => void) | undefined
  webSocket.on("error", (error) => failure ??= error)
  return {
    attach: (events) => {
      onWritten = () => {
        if (webSocket.bufferedAmount === 0) events.onDrain()
      }
      webSocket
        .on("message", (data, isBinary) => {
          if (isBinary && data instanceof Uint8Array) return events.onData(data)
          failure ??= new Error("MQTT over WebSocket takes binary frames only")
          webSocket.terminate()
        })
        .once("close", () => events.onClose(failure))
    },
    write: (bytes) => {
      if (webSocket.readyState === webSocket.OPEN) webSocket.send(bytes, onWritten)
    },
    buffered: () => webSocket.bufferedAmount,
    defer,
    every,
    end: () => webSocket.close(),
    destroy: () => webSocket.terminate()
  }
}
