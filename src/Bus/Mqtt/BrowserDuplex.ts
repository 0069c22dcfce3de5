/**
 * As much of a `Duplex` as MQTT.js and `MqttJsAdapter` use. The "browser" field of package.json puts it in the place of
 * `readable-stream`, of which MQTT.js's browser build has a private copy already: a second is 36 kB, gzipped.
 */
import { fromText } from "../internal/Bytes.js"

interface Options {
  write(chunk: Uint8Array, encoding: string, done: () => void): void
}

type Listener = (cause?: Error) => void

export class Duplex {
  destroyed: boolean = false
  private target: { write(chunk: Uint8Array): unknown } | undefined
  private listeners: ReadonlyArray<readonly [event: string, listener: Listener]> = []

  constructor(private readonly options: Options) {}

  pipe(target: Duplex["target"]): void {
    this.target = target
  }

  push(chunk: Uint8Array): void {
    queueMicrotask(() => this.destroyed || this.target?.write(chunk))
  }

  write(chunk: Uint8Array | string): boolean {
    if (!this.destroyed) this.options.write(typeof chunk === "string" ? fromText(chunk) : chunk, "buffer", () => {})
    return true
  }

  destroy(cause?: Error): void {
    if (this.destroyed) return
    this.destroyed = true
    queueMicrotask(() => {
      if (cause !== undefined) this.emit("error", cause)
      this.emit("close")
    })
  }

  on(event: string, listener: Listener): void {
    this.listeners = [...this.listeners, [event, listener]]
  }

  removeListener(event: string, listener: Listener): void {
    this.listeners = this.listeners.filter((each) => each[0] !== event || each[1] !== listener)
  }

  setMaxListeners(): void {}

  private emit(event: string, cause?: Error): void {
    for (const [name, listener] of this.listeners) if (name === event) listener(cause)
  }
}
