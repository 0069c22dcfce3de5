/** Outgoing connections over the standard `WebSocket`. */
import * as Effect from "effect/Effect"
import { BusError } from "../../BusError.js"
import type { Dial } from "./Endpoint.js"
import { every, HIGH_WATER, type Socket, type SocketEvents } from "./Socket.js"

/** A WebSocket has no event for an empty buffer, so a full one is looked at this often. */
const DRAIN_POLL_MILLIS = 20

/** What is used of the browser's, which Node's types lack. */
declare class Worker {
  constructor(url: string)
  onmessage: () => void
  terminate(): void
}

/** A background tab holds its own timers for up to a minute, and not those of a worker. Not every place has workers. */
const everyInWorker: Socket["every"] = (millis, task) => {
  let stopOwn: (() => void) | undefined = every(millis, task)
  let script: string | undefined, worker: Worker | undefined
  try {
    script = URL.createObjectURL(new Blob([`setInterval(() => postMessage(0), ${millis}); postMessage(0)`]))
    worker = new Worker(script)
    worker.onmessage = () => {
      if (stopOwn === undefined) return task()
      stopOwn()
      stopOwn = undefined
    }
  } catch {
    // The page's own timer goes on.
  }
  return () => {
    stopOwn?.()
    worker?.terminate()
    if (script !== undefined) URL.revokeObjectURL(script)
  }
}

const fromWebSocket = (webSocket: WebSocket): Socket => {
  let events: SocketEvents | undefined
  let poll: ReturnType<typeof setInterval> | undefined
  const stopPolling = (): void => {
    clearInterval(poll)
    poll = undefined
  }
  // On a dead network `close` fires only after a minute or more, so `destroy` does not wait for it.
  const finish = (cause?: Error): void => {
    const last = events
    events = undefined
    stopPolling()
    webSocket.close()
    queueMicrotask(() => last?.onClose(cause))
  }
  webSocket.onerror = null
  webSocket.onclose = () => finish()
  webSocket.onmessage = ({ data }) =>
    data instanceof ArrayBuffer
      ? events?.onData(new Uint8Array(data))
      : finish(new Error("MQTT over WebSocket takes binary frames only"))
  return {
    attach: (given) => events = given,
    write: (bytes) => {
      if (webSocket.readyState !== webSocket.OPEN) return
      webSocket.send(bytes)
      if (webSocket.bufferedAmount < HIGH_WATER / 2) return
      poll ??= setInterval(() => {
        if (webSocket.bufferedAmount === 0) stopPolling()
        events?.onDrain()
      }, DRAIN_POLL_MILLIS)
    },
    buffered: () => webSocket.bufferedAmount,
    // Not a timer, which a background tab would hold for up to a minute.
    defer: (task) => queueMicrotask(task),
    every: everyInWorker,
    end: () => webSocket.close(),
    destroy: () => finish()
  }
}

const dial = (url: URL): Dial => (onOpen, onError) => {
  let webSocket: WebSocket
  try {
    webSocket = new WebSocket(url, "mqtt")
  } catch (cause) {
    // As for ws:// on a page that came over https://.
    queueMicrotask(() => onError(cause instanceof Error ? cause : new Error(String(cause))))
    return () => {}
  }
  webSocket.binaryType = "arraybuffer"
  webSocket.onopen = () => onOpen(fromWebSocket(webSocket))
  webSocket.onerror = () => onError(new Error("the WebSocket did not open (only the browser's console says why)"))
  return () => {
    webSocket.onopen = webSocket.onerror = null
    webSocket.close()
  }
}

export const dialer = (url: URL): Effect.Effect<Dial, BusError> =>
  url.protocol === "ws:" || url.protocol === "wss:"
    ? Effect.succeed(dial(url))
    : new BusError({ reason: "Invalid", message: "In a browser, the bus's URL must begin with ws:// or wss://" })
