/** A byte stream over TCP, TLS, a WebSocket or memory. The client and the broker both sit on this. */
export interface Socket {
  /** Starts reading. Called once, in the turn in which the socket is handed over. */
  attach(events: SocketEvents): void
  /** It may keep `bytes`, so they must not be changed afterwards. */
  write(bytes: Uint8Array): void
  /** Bytes written that have not left the process. */
  buffered(): number
  /** Runs `task` once the work of this turn is done. */
  defer(task: () => void): void
  /** Repeats `task` in real time, until the returned function is called. */
  every(millis: number, task: () => void): () => void
  /** Sends what is buffered, then closes. The peer can delay this for ever, so callers bound it with `destroy`. */
  end(): void
  destroy(): void
}

export interface SocketEvents {
  onData(chunk: Uint8Array): void
  /** Called when `buffered()` has fallen to zero after reaching `HIGH_WATER`, and possibly at other times. */
  onDrain(): void
  /** Called once, and never from inside a method of the socket. */
  onClose(cause?: Error): void
}

export const every: Socket["every"] = (millis, task) => {
  const interval = setInterval(task, millis)
  return () => clearInterval(interval)
}

/** With this many bytes unsent, a sender keeps further messages in its own queue. */
export const HIGH_WATER = 1024 * 1024
