/** Publishes this member's changes to one bus. A key is queued only once, so the queue never outgrows the table. */
import * as Effect from "effect/Effect"
import { BusError } from "../../Bus/BusError.js"
import type { Connection } from "../../Bus/Driver.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import { Fifo } from "../../Bus/internal/Fifo.js"
import { LogThrottle } from "../../Bus/internal/LogThrottle.js"
import { changesAddress, Property } from "./CacheProtocol.js"
import type { EntryTable } from "./EntryTable.js"

/** How many changes, and bytes, may await the broker's confirmation at a time. */
const WINDOW = 256
const WINDOW_BYTES = 4 * 1024 * 1024

const RETRY_MILLIS = 1_000
const LOG_EVERY_MILLIS = 10_000

export class ChangePublisher<V> {
  private readonly queue: Fifo<string> = new Fifo()
  private readonly queuedKeys: Set<string> = new Set()
  /** The callers of `flushed`. Each waits until the first `upTo` changes are confirmed. */
  private readonly waiters: Set<{ readonly upTo: number, readonly resume: () => void }> = new Set()
  private dequeued: number = 0
  private unconfirmed: number = 0
  private unconfirmedBytes: number = 0
  private sequence: number = 0
  private isSending: boolean = false
  private isPaused: boolean = false
  private readonly throttle: LogThrottle

  constructor(
    private readonly connection: Connection,
    private readonly table: EntryTable<V>,
    private readonly name: string,
    private readonly uid: string,
    /** Called when the broker has confirmed the key's row, as it was at that revision of the table. */
    private readonly onConfirmed: (key: string, revision: number) => void
  ) {
    this.throttle = new LogThrottle(LOG_EVERY_MILLIS, connection.timers)
  }

  add(key: string): void {
    if (this.queuedKeys.has(key)) return
    this.queuedKeys.add(key)
    this.queue.push(key)
    this.sendQueued()
  }

  /** Completes when the broker has answered for every change so far, or the connection is lost. */
  get flushed(): Effect.Effect<void> {
    return Effect.async((resume) => {
      const waiter = { upTo: this.dequeued + this.queue.size, resume: () => resume(Effect.void) }
      this.waiters.add(waiter)
      this.sendQueued()
      return Effect.sync(() => this.waiters.delete(waiter))
    })
  }

  /** Sends as many queued changes as the window allows. */
  sendQueued(): void {
    if (this.isSending) return
    this.isSending = true
    const hasRoom = (): boolean => !this.isPaused && this.unconfirmed < WINDOW && this.unconfirmedBytes < WINDOW_BYTES
    while (this.queue.size > 0 && this.connection.isOnline && hasRoom()) this.send(this.queue.shift()!)
    this.isSending = false
    for (const waiter of this.waiters) {
      if (this.connection.isOnline && waiter.upTo > this.dequeued - this.unconfirmed) break
      this.waiters.delete(waiter)
      waiter.resume()
    }
  }

  private send(key: string): void {
    this.queuedKeys.delete(key)
    this.dequeued++
    const fields = this.table.print(key)
    if (fields === undefined) return
    const payload = `[${fields},"${this.uid}"]`
    const size = textSize(payload)
    const { clock, revision } = this.table
    const userProperties: Array<readonly [string, string]> = [
      [Property.sequence, `${++this.sequence}`],
      [Property.sentAt, `${Math.round(clock.wall())}`]
    ]
    const base = this.table.baseOf(key)
    if (base !== undefined) userProperties.push([Property.base, `${base}`])
    this.unconfirmed++
    this.unconfirmedBytes += size
    this.connection.send({
      address: changesAddress(this.connection.settings.role, this.name),
      payload,
      isReliable: true,
      userProperties
    }, (result) => {
      this.unconfirmed--
      this.unconfirmedBytes -= size
      if (result instanceof BusError) this.onFailed(key, result)
      else this.onConfirmed(key, revision)
      this.sendQueued()
    })
  }

  private onFailed(key: string, error: BusError): void {
    if (error.reason === "Closed") return
    if (error.reason === "Full" && !this.isPaused) {
      this.isPaused = true
      this.connection.timers.after(RETRY_MILLIS, () => {
        this.isPaused = false
        this.sendQueued()
      })
    }
    if (error.reason === "Full" || error.reason === "Unconfirmed") return this.add(key)
    if (!this.throttle.allows()) return
    // The key stays out of the log: a router's keys are secrets.
    this.connection.run(Effect.logError(`A change to the shared cache ${this.name} was not sent. ${error.message}`))
  }
}
