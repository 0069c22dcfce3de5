/** Answers requests for a dump, in parts that fit a packet and keep the event loop free. */
import * as Effect from "effect/Effect"
import type * as Address from "../../Bus/Address.js"
import { BusError } from "../../Bus/BusError.js"
import type { Connection, Delivery, Message } from "../../Bus/Driver.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import type { Timer } from "../../Bus/internal/Timers.js"
import { propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { nextPartInbox, Property } from "./CacheProtocol.js"
import type { EntryTable } from "./EntryTable.js"

const PART_BYTES = 256 * 1024

/** Room in a packet for the topics, the properties and the object around the rows. */
export const ENVELOPE_BYTES = 1024

/** Dumps that may be under way, and how long one waits for the request for its next part. */
const MAX_DUMPS = 256
const PATIENCE_MILLIS = 30_000

/** A walk over the live table. What changes behind it reaches the newcomer as a change. */
class Cursor<V> {
  private readonly keys: Iterator<string>
  private next: IteratorResult<string>
  timer: Timer | undefined

  constructor(private readonly table: EntryTable<V>) {
    this.keys = table.keys()
    this.next = this.keys.next()
  }

  get isDone(): boolean {
    return this.next.done === true
  }

  /** At least one row, where there is one. */
  take(bytes: number): string {
    const rows: Array<string> = []
    for (; !this.next.done; this.next = this.keys.next()) {
      const fields = this.table.print(this.next.value)
      if (fields === undefined) continue
      bytes -= textSize(fields) + 3
      if (bytes < 0 && rows.length > 0) break
      rows.push(`[${fields}]`)
    }
    return rows.join(",")
  }
}

export class DumpServer<V> {
  /** By the newcomer's reply address. */
  private readonly cursors: Map<string, Cursor<V>> = new Map()

  constructor(
    private readonly connection: Connection,
    private readonly table: EntryTable<V>,
    private readonly name: string,
    private readonly uid: string
  ) {}

  onRequest(request: Delivery): void {
    const to = request.replyTo
    if (to === undefined) return
    this.forget(to.text)
    if (this.cursors.size >= MAX_DUMPS) return
    const cursor = new Cursor(this.table)
    this.cursors.set(to.text, cursor)
    if (propertyOf(request, Property.parts) !== undefined) this.onNextPart(request)
    else this.gather(to, cursor, [], 0)
  }

  onNextPart({ correlationData, replyTo: to }: Delivery): void {
    const cursor = to === undefined ? undefined : this.cursors.get(to.text)
    if (to === undefined || cursor === undefined) return
    const rows = cursor.take(Math.min(PART_BYTES, this.room))
    cursor.timer?.cancel()
    if (cursor.isDone) this.forget(to.text)
    else cursor.timer = this.connection.timers.after(PATIENCE_MILLIS, () => this.forget(to.text))
    const replyTo = cursor.isDone ? undefined : nextPartInbox(this.connection.clientId, this.name)
    this.send({ address: to, replyTo, correlationData }, rows)
  }

  private get room(): number {
    return (this.connection.maxMessageSize ?? PART_BYTES) - ENVELOPE_BYTES
  }

  /** Perl asks for one message. Where that cannot hold the dump it gets several, and merges each. */
  private gather(to: Address.Address, cursor: Cursor<V>, parts: Array<string>, size: number): void {
    const part = cursor.take(Math.min(PART_BYTES, this.room))
    if (parts.length > 0 && size + textSize(part) > this.room) {
      this.send({ address: to }, parts.splice(0).join(","))
      size = 0
    }
    if (part !== "") parts.push(part)
    if (cursor.isDone) {
      this.forget(to.text)
      return this.send({ address: to }, parts.join(","))
    }
    cursor.timer = this.connection.timers.after(0, () => this.gather(to, cursor, parts, size + textSize(part) + 1))
  }

  private send(envelope: Omit<Message, "payload">, rows: string): void {
    const payload = `{"uid":"${this.uid}","time":${this.table.clock.wall()},"dump":[${rows}]}`
    this.connection.send({ ...envelope, payload }, (outcome) => {
      if (!(outcome instanceof BusError) || outcome.reason === "Closed") return
      this.connection.run(Effect.logError(`A dump of the shared cache ${this.name} was not sent. ${outcome.message}`))
    })
  }

  private forget(key: string): void {
    this.cursors.get(key)?.timer?.cancel()
    this.cursors.delete(key)
  }
}
