/** Cuts a stream of bytes into JSON objects and arrays, which may come back to back and be split anywhere. */
import { empty } from "../../../Bus/internal/Bytes.js"
import { BACKSLASH, closes, COLON, COMMA, MAX_DEPTH, opens, QUOTE } from "../../Codec/Json/Prescan.js"

/**
 * - `broken`: a text is not JSON. Reading goes on at the next line that begins with a bracket.
 * - `foreign`: the peer speaks another protocol, and nothing more is read. Skipping ahead here would let a web page
 *   reach a plain socket through the body of an HTTP request.
 * - `too large`: nothing more is read.
 */
export type FramingError = "broken" | "foreign" | "too large"

type State = "between" | "value" | "string" | "escape" | "after string" | "skipping" | "line start" | "stopped"

const NEWLINE = 0x0a

const isSpace = (byte: number): boolean => byte === 0x20 || byte === NEWLINE || byte === 0x0d || byte === 0x09

/**
 * A stopping gateway sends this between two texts, to ask for new calls on a new connection. To any other client it is
 * white space.
 */
export const RECONNECT_SIGNAL = "\t \t  \t"

/** Every byte that matters is ASCII, and no part of a longer UTF-8 character is, so nothing needs decoding. */
export class JsonFramer {
  hasSeenReconnectSignal: boolean = false
  private state: State = "between"
  private readonly closers: Array<number> = []
  private buffered: Uint8Array = empty
  private size: number = 0
  private spaces: string = ""

  constructor(private readonly maxSize: number) {}

  /** Whether a text has begun, and not ended. */
  get isMidText(): boolean {
    return this.closers.length > 0
  }

  /** The same, or whether the rest of a broken line is still to come. */
  get isMidTextOrBrokenLine(): boolean {
    return this.state !== "between" && this.state !== "line start" && this.state !== "stopped"
  }

  /** Returns the texts that `chunk` completes and the errors that it causes, in order. */
  push(chunk: Uint8Array): Array<Uint8Array | FramingError> {
    const found: Array<Uint8Array | FramingError> = []
    let start = 0
    for (let index = 0; index < chunk.length && this.state !== "stopped"; index++) {
      if (this.closers.length === 0) start = index
      const event = this.step(chunk[index]!)
      if (event === undefined) continue
      if (event === "end") found.push(this.take(chunk.subarray(start, index + 1)))
      else found.push(this.fail(event, chunk[index] === NEWLINE))
    }
    if (this.closers.length > 0 && !this.buffer(chunk.subarray(start))) found.push(this.fail("too large"))
    return found
  }

  private step(byte: number): "end" | FramingError | undefined {
    switch (this.state) {
      case "string":
        if (byte === QUOTE) this.state = "after string"
        else if (byte === BACKSLASH) this.state = "escape"
        return byte < 0x20 ? "broken" : undefined
      case "escape":
        this.state = "string"
        return byte < 0x20 ? "broken" : undefined
      case "after string":
        if (isSpace(byte)) return undefined
        // A lost quote shows here. The brackets alone would wait for an end that never comes.
        return byte === COMMA || byte === COLON || closes(byte) ? this.inValue(byte) : "broken"
      case "between":
        if (!isSpace(byte)) return opens(byte) ? this.inValue(byte) : "foreign"
        this.spaces = (this.spaces + String.fromCharCode(byte)).slice(-RECONNECT_SIGNAL.length)
        this.hasSeenReconnectSignal ||= this.spaces === RECONNECT_SIGNAL
        return undefined
      case "line start":
      case "skipping":
        if (this.state === "line start" && opens(byte)) return this.inValue(byte)
        this.state = byte === NEWLINE ? "line start" : "skipping"
        return undefined
      default:
        return this.inValue(byte)
    }
  }

  private inValue(byte: number): "end" | FramingError | undefined {
    this.state = byte === QUOTE ? "string" : "value"
    // Well above the parser's limit, so that the parser reports most such texts, with its clearer error.
    if (opens(byte)) return this.closers.push(byte + 2) > MAX_DEPTH * 4 ? "broken" : undefined
    if (!closes(byte)) return undefined
    if (this.closers.pop() !== byte) return "broken"
    return this.closers.length === 0 ? "end" : undefined
  }

  /** Copies, since a list of one-byte chunks would take far more memory than its bytes. */
  private buffer(part: Uint8Array): boolean {
    const size = this.size + part.length
    if (size > this.maxSize) return false
    if (size > this.buffered.length) {
      const grown = new Uint8Array(Math.min(size * 2, this.maxSize))
      grown.set(this.buffered.subarray(0, this.size))
      this.buffered = grown
    }
    this.buffered.set(part, this.size)
    this.size = size
    return true
  }

  private take(last: Uint8Array): Uint8Array | FramingError {
    const isWhole = this.size === 0
    if (isWhole ? last.length > this.maxSize : !this.buffer(last)) return this.fail("too large")
    const text = isWhole ? last : this.buffered.subarray(0, this.size)
    this.reset("between")
    return text
  }

  private fail(error: FramingError, isAtLineEnd: boolean = false): FramingError {
    this.reset(error !== "broken" ? "stopped" : isAtLineEnd ? "line start" : "skipping")
    return error
  }

  private reset(state: State): void {
    this.state = state
    this.closers.length = this.size = 0
    this.buffered = empty
    this.spaces = ""
  }
}
