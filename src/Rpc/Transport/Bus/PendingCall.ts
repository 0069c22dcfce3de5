/** One call, from its first sending to its one outcome. */
import * as Effect from "effect/Effect"
import type * as Address from "../../../Bus/Address.js"
import { BusError, closed } from "../../../Bus/BusError.js"
import type { Connection, Delivery, PendingSend, SendResult } from "../../../Bus/Driver.js"
import type { InFlightMap } from "../../../Bus/internal/InFlightMap.js"
import type { Timer } from "../../../Bus/internal/Timers.js"
import * as RpcMessage from "../../Codec/RpcMessage.js"
import * as RpcError from "../../RpcError.js"
import type { OutgoingRequest } from "../Transport.js"
import * as Envelope from "./Envelope.js"
import type { UnreadableResponse } from "./UnreadableResponse.js"
import { type Control, controlAddress } from "./WireProtocol.js"

/** A call that has seen this many workers die may be what kills them. */
const MAX_DEATHS = 5

/** The pauses while an idempotent call waits for its service to come back. */
const FIRST_PAUSE_MILLIS = 50
const LONGEST_PAUSE_MILLIS = 1_000

/** What the calls of one connection share. */
export interface CallTable {
  readonly connection: Connection
  readonly inbox: Address.Address
  readonly pending: InFlightMap<number, PendingCall>
  /** A closing connection still sends for a moment, but no response would be read, and no timeout would run. */
  readonly isClosed: boolean
  /** Whether the service lost a worker, or we our connection, a moment ago. */
  isRecovering(service: string): boolean
}

export class PendingCall {
  protected readonly isStream: boolean = false
  private readonly startedAt: number
  private timeout: Timer | undefined
  private pause: Timer | undefined
  private pauses: number = 0
  private pendingSend: PendingSend | undefined
  /** Whether a copy before the current one may have reached a worker. */
  private wasSentBefore: boolean = false
  private deaths: number = 0

  constructor(
    protected readonly table: CallTable,
    protected readonly id: number,
    protected readonly request: OutgoingRequest,
    protected readonly settle: (outcome: Effect.Effect<unknown, RpcError.CallError>) => void
  ) {
    this.startedAt = table.connection.timers.now()
  }

  start(): void {
    const { method, timeoutMillis } = this.request
    const { settings, timers } = this.table.connection
    if (this.table.isClosed) return this.fail(Envelope.toCallError(closed(settings.id), method))
    this.table.pending.set(this.id, this)
    if (timeoutMillis !== Infinity) this.timeout = timers.at(this.startedAt + timeoutMillis, () => this.onTimeout())
    this.send(timeoutMillis)
  }

  onResponse(incoming: NonNullable<RpcMessage.Incoming>, _message: Delivery): void {
    const response = this.request.isExact ? RpcMessage.exactly(incoming) : incoming
    const error = RpcMessage.errorOf(response, this.request.method)
    if (error !== undefined) return this.onError(error)
    this.forget()
    this.settle(Effect.succeed(response.body.result))
  }

  onUnreadable(tag: UnreadableResponse["tag"], data: string): void {
    this.abandon(new RpcError[tag]({ method: this.request.method, data }))
  }

  /** The embedded broker has dropped the request. */
  onDropped(why: string): void {
    const method = this.request.method
    if (why === "unserved") this.onError(new RpcError.MethodNotAvailable({ method }))
    else this.abandon(new RpcError.ServerError({ method, data: "every worker that took the request died" }))
  }

  /** A worker of `service` has died; with no service, something else that may have held the call. */
  onDeath(service: string | undefined, _worker: string): void {
    if (!this.request.idempotent || (service !== undefined && service !== this.request.service)) return
    // While it waits for the service to come back, no worker has it.
    if (this.pause !== undefined) return
    if (service === undefined || ++this.deaths <= MAX_DEATHS) this.sendAgain()
  }

  onConnection(isOnline: boolean): void {
    if (isOnline && this.request.idempotent) this.sendAgain()
  }

  /** Ends the call from our side, and tells the workers if one of them may have it. */
  abandon(error?: RpcError.CallError): void {
    if (!this.table.pending.has(this.id)) return
    if (this.forget()) this.control({ id: this.id })
    if (error !== undefined) this.fail(error)
  }

  protected fail(error: RpcError.CallError): void {
    this.settle(Effect.fail(error))
  }

  protected control(control: Control): void {
    const { connection, inbox } = this.table
    const address = controlAddress(Envelope.targetRole(connection.settings, this.request), this.request.service)
    connection.send({ address, payload: JSON.stringify(control), replyTo: inbox })
  }

  protected stopTimeout(): void {
    this.timeout?.cancel()
  }

  /** Returns whether the request has ever left. */
  protected forget(): boolean {
    this.table.pending.delete(this.id)
    this.stopTimeout()
    this.pause?.cancel()
    return this.pendingSend?.cancel() === false || this.wasSentBefore
  }

  private onTimeout(): void {
    const { method, timeoutMillis } = this.request
    const offline = this.table.connection.isOnline ? "" : ", and the bus is offline"
    const data = `no response in ${Math.round(timeoutMillis)} ms${offline}`
    this.abandon(new RpcError.RequestTimeout({ method, data }))
  }

  private onError(error: RpcError.CallError): void {
    const { idempotent, service } = this.request
    if (error._tag === "MethodNotAvailable" && idempotent && (this.wasSentBefore || this.table.isRecovering(service))) {
      const millis = Math.min(FIRST_PAUSE_MILLIS * 2 ** this.pauses++, LONGEST_PAUSE_MILLIS)
      this.pause ??= this.table.connection.timers.after(millis, () => this.sendAgain())
      return
    }
    this.forget()
    this.fail(error)
  }

  private send(ttlMillis: number): void {
    const { connection, inbox } = this.table
    const options = { replyTo: inbox, id: this.id, ttlMillis, isStream: this.isStream }
    const message = Envelope.forRequest(connection.settings, this.request, options)
    this.pendingSend = connection.send(message, (result) => this.onSent(result))
  }

  private sendAgain(): void {
    this.pause?.cancel()
    this.pause = undefined
    if (this.pendingSend?.cancel() === false) this.wasSentBefore = true
    this.send(this.request.timeoutMillis - (this.table.connection.timers.now() - this.startedAt))
  }

  private onSent(result: SendResult): void {
    const { idempotent, method } = this.request
    if (result === "no consumers") return this.onError(new RpcError.MethodNotAvailable({ method }))
    if (!(result instanceof BusError) || (idempotent && result.reason === "Unconfirmed")) return
    this.onError(Envelope.toCallError(result, method))
  }
}
