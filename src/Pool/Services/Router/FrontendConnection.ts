/** The router's connection to one frontend bus. */
import * as Effect from "effect/Effect"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/Bus.js"
import type { Connection, Message, Peer, PendingSend } from "../../../Bus/Driver.js"

/** How long a message waits for a frontend that is offline. By then its client has most likely lost it too. */
const WAIT_MILLIS = 5_000

/** The peer in a router's death notice. It names no service, because any call may have been lost. */
export const ANY_ROUTER: Peer = { service: undefined, name: "" }

export class FrontendConnection {
  readonly id: string
  /** Requests that have arrived, and those of them that are not yet forwarded or refused. */
  arrived: number = 0
  unacked: number = 0

  constructor(readonly connection: Connection) {
    this.id = connection.settings.id
  }

  deliver(message: Message, onFailed?: (error: BusError) => void): void {
    this.dropIfLate(this.connection.send(message, (result) => result instanceof BusError && onFailed?.(result)))
  }

  /** Sends a death notice. Without `peer`, clients send all their idempotent calls again, and wait for a router. */
  announceDeath(peer: Peer = ANY_ROUTER): void {
    this.dropIfLate(this.connection.announceDeath(peer))
  }

  /**
   * After its consumers have left, this completes when all requests that the broker had queued for us are dealt with.
   * `Connection.caughtUp` must receive a message from itself, which a frontend's ACL forbids a router.
   * So this waits for two round trips in which no request arrives. The caller bounds the wait.
   */
  get caughtUp(): Effect.Effect<void> {
    const { connection } = this
    const address = Address.inbox(connection.clientId, "drain")
    const roundTrip = connection.publish({ address, payload: "", isReliable: true })
    return Effect.gen(this, function* () {
      while (connection.isOnline) {
        while (this.unacked > 0) yield* Effect.sleep(5)
        const before = this.arrived
        yield* Effect.ignore(Effect.zipRight(roundTrip, roundTrip))
        if (this.arrived === before) return
      }
    })
  }

  private dropIfLate(pending: PendingSend): void {
    const { backlog, isOnline, timers } = this.connection
    if (!isOnline && backlog > 0) timers.after(WAIT_MILLIS, () => pending.cancel())
  }
}
