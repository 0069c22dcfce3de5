/** This member's changes on their way to one bus. A key waits only once, so the queue never outgrows the table. */
import * as Effect from "effect/Effect"
import { BusError } from "../../Bus/BusError.js"
import type { Connection } from "../../Bus/Driver.js"
import { textSize } from "../../Bus/internal/Bytes.js"
import { Fifo } from "../../Bus/internal/Fifo.js"
import { LogThrottle } from "../../Bus/internal/LogThrottle.js"
import { changesAddress, Property } from "./CacheProtocol.js"
import type { EntryTable } from "./EntryTable.js"

/** What may be unconfirmed at a time. */
const WINDOW = 256
const WINDOW_BYTES = 4 * 1024 * 1024

const RETRY_MILLIS = 1_000
const LOG_EVERY_MILLIS = 10_000

export class ChangePublisher<V> {
  private readonly line: Fifo<string> = new Fifo()
  private readonly waiting: Set<string> = new Set()
  /** Each waits until all that was in line at its start is confirmed. */
  private readonly waiters: Set<{ readonly upTo: number, readonly resume: () => void }> = new Set()
  private taken: number = 0
  private unconfirmed: number = 0
  private unconfirmedBytes: number = 0
  private sequence: number = 0
  private isPumping: boolean = false
  private isPaused: boolean = false
  private readonly throttle: LogThrottle

  constructor(
    private readonly connection: Connection,
    private readonly table: EntryTable<V>,
    private readonly name: string,
    private readonly uid: string,
    /** The broker has the key as it was at that revision of the table. */
    private readonly onConfirmed: (key: string, revision: number) => void
  ) {
    this.throttle = new LogThrottle(LOG_EVERY_MILLIS, connection.timers)
  }

  add(key: string): void {
    if (this.waiting.has(key)) return
    this.waiting.add(key)
    this.line.push(key)
    this.pump()
  }

  /** Completes when the broker has answered for every change so far, or is away. */
  get flushed(): Effect.Effect<void> {
    return Effect.async((resume) => {
      const waiter = { upTo: this.taken + this.line.size, resume: () => resume(Effect.void) }
      this.waiters.add(waiter)
      this.pump()
      return Effect.sync(() => this.waiters.delete(waiter))
    })
  }

  pump(): void {
    if (this.isPumping) return
    this.isPumping = true
    const hasRoom = (): boolean => this.unconfirmed < WINDOW && this.unconfirmedBytes < WINDOW_BYTES
    while (this.line.size > 0 && this.connection.isOnline && !this.isPaused && hasRoom()) this.send(this.line.shift()!)
    this.isPumping = false
    for (const waiter of this.waiters) {
      if (this.connection.isOnline && waiter.upTo > this.taken - this.unconfirmed) break
      this.waiters.delete(waiter)
      waiter.resume()
    }
  }

  private send(key: string): void {
    this.waiting.delete(key)
    this.taken++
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
    }, (outcome) => {
      this.unconfirmed--
      this.unconfirmedBytes -= size
      if (outcome instanceof BusError) this.onFailed(key, outcome)
      else this.onConfirmed(key, revision)
      this.pump()
    })
  }

  private onFailed(key: string, error: BusError): void {
    if (error.reason === "Closed") return
    if (error.reason === "Full" && !this.isPaused) {
      this.isPaused = true
      this.connection.timers.after(RETRY_MILLIS, () => {
        this.isPaused = false
        this.pump()
      })
    }
    if (error.reason === "Full" || error.reason === "Unconfirmed") return this.add(key)
    if (!this.throttle.allows()) return
    // The key stays out of the log: a router's keys are secrets.
    this.connection.run(Effect.logError(`A change to the shared cache ${this.name} was not sent. ${error.message}`))
  }
}
