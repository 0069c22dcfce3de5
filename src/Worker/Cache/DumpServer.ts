/** Sends a dump of the whole table to a member that asks, in parts that fit a message and keep the event loop free. */
import * as Effect from "effect/Effect"
import type { Address } from "../../Bus/Address.js"
import { BusError } from "../../Bus/BusError.js"
import type { Connection, Delivery, Message } from "../../Bus/Driver.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import type { Timer } from "../../Bus/internal/Timers.js"
import { propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { nextPartInbox, Property } from "./CacheProtocol.js"
import type { EntryTable } from "./EntryTable.js"

const PART_BYTES = 256 * 1024

/** Room in a message for its addresses, its properties and the object around the rows. */
export const ENVELOPE_BYTES = 1024

/** How many dumps may be under way, and how long one waits for the request for its next part. */
const MAX_DUMPS = 256
const NEXT_PART_TIMEOUT_MILLIS = 30_000

interface Dump {
  readonly parts: Iterator<string, string>
  timer?: Timer
}

export class DumpServer<V> {
  /** The dumps under way, by the reply address of the member that asked. */
  private readonly dumps: Map<string, Dump> = new Map()

  constructor(
    private readonly connection: Connection,
    private readonly table: EntryTable<V>,
    private readonly name: string,
    private readonly uid: string
  ) {}

  onRequest(request: Delivery): void {
    const { replyTo: address } = request
    if (address === undefined) return
    this.end(address)
    if (this.dumps.size >= MAX_DUMPS) return
    const dump: Dump = { parts: this.parts() }
    this.dumps.set(address.text, dump)
    if (propertyOf(request, Property.parts) !== undefined) this.onNextPart(request)
    else this.sendToPerl(address, dump, [], 0)
  }

  onNextPart({ correlationData, replyTo: address }: Delivery): void {
    const dump = address && this.dumps.get(address.text)
    if (address === undefined || dump === undefined) return
    const { done, value: rows } = dump.parts.next()
    dump.timer?.cancel()
    if (done) this.end(address)
    else dump.timer = this.connection.timers.after(NEXT_PART_TIMEOUT_MILLIS, () => this.end(address))
    const replyTo = done ? undefined : nextPartInbox(this.connection.clientId, this.name)
    this.send({ address, replyTo, correlationData }, rows)
  }

  private get maxRowBytes(): number {
    return (this.connection.maxMessageSize ?? PART_BYTES) - ENVELOPE_BYTES
  }

  /**
   * Walks the live table, and returns the last part. A part has at least one row, where one is left. A row that
   * changes after it was sent reaches the other member as an ordinary change.
   */
  private* parts(): Generator<string, string> {
    const rows: Array<string> = []
    let bytes = 0
    for (const key of this.table.keys()) {
      let fields = this.table.print(key)
      if (rows.length > 0 && bytes + textSize(fields ?? "") + 3 > Math.min(PART_BYTES, this.maxRowBytes)) {
        yield rows.splice(0).join(",")
        bytes = 0
        // The row may have changed while the walk was paused.
        fields = this.table.print(key)
      }
      if (fields === undefined) continue
      bytes += textSize(fields) + 3
      rows.push(`[${fields}]`)
    }
    return rows.join(",")
  }

  /** Perl asks for the dump as one message. Where one cannot hold it, Perl gets several, and merges each. */
  private sendToPerl(address: Address, dump: Dump, unsent: Array<string>, bytes: number): void {
    const { done, value: part } = dump.parts.next()
    if (unsent.length > 0 && bytes + textSize(part) > this.maxRowBytes) {
      this.send({ address }, unsent.splice(0).join(","))
      bytes = 0
    }
    if (part !== "") unsent.push(part)
    if (done) {
      this.end(address)
      return this.send({ address }, unsent.join(","))
    }
    const next = (): void => this.sendToPerl(address, dump, unsent, bytes + textSize(part) + 1)
    dump.timer = this.connection.timers.after(0, next)
  }

  private send(envelope: Omit<Message, "payload">, rows: string): void {
    const payload = `{"uid":"${this.uid}","time":${this.table.clock.wall()},"dump":[${rows}]}`
    this.connection.send({ ...envelope, payload }, (result) => {
      if (!(result instanceof BusError) || result.reason === "Closed") return
      this.connection.run(Effect.logError(`A dump of the shared cache ${this.name} was not sent. ${result.message}`))
    })
  }

  private end({ text }: Address): void {
    this.dumps.get(text)?.timer?.cancel()
    this.dumps.delete(text)
  }
}
