/** The router's connection to one frontend bus, as a place to deliver to. */
import * as Effect from "effect/Effect"
import { BusError } from "../../../Bus/BusError.js"
import type { Connection } from "../../../Bus/Mqtt/MqttConnection.js"
import type { Outgoing } from "../../../Bus/Mqtt/PublishQueue.js"
import { deathTopic } from "../../../Rpc/Transport/Bus/WireProtocol.js"

/** How long a message waits for a frontend that is away. By then its client has most likely been away too. */
const WAIT_MILLIS = 5_000

export class FrontendConnection {
  readonly id: string
  /** Requests that have arrived, and those of them that are not yet forwarded or refused. */
  arrived: number = 0
  unsettled: number = 0

  constructor(readonly connection: Connection) {
    this.id = connection.settings.id
  }

  deliver(message: Omit<Outgoing, "qos">, onFailed?: (error: BusError) => void): void {
    const { isOnline, outbox, timers } = this.connection
    const sending = outbox.send({ ...message, qos: 0 }, (outcome) => {
      if (outcome instanceof BusError) onFailed?.(outcome)
    })
    if (!isOnline && outbox.backlog > 0) timers.after(WAIT_MILLIS, () => sending.withdraw())
  }

  /** With no service, clients send all their idempotent calls again, and for a while wait for a router. */
  announceDeath(service?: string, payload: Uint8Array | string = ""): void {
    this.deliver({ topic: deathTopic(this.connection.settings.role, service), payload })
  }

  /**
   * After UNSUBACK: completes when the broker's backlog for us is done. A router may read nothing that it can write
   * here, so in place of a marker it looks for two round trips in which nothing came. The caller bounds the wait.
   */
  get caughtUp(): Effect.Effect<void> {
    const { connection } = this
    const roundTrip = connection.publish({ topic: `priv/${connection.clientId}/drain`, payload: "", qos: 1 })
    return Effect.gen(this, function* () {
      while (connection.isOnline) {
        while (this.unsettled > 0) yield* Effect.sleep(5)
        const before = this.arrived
        yield* Effect.ignore(Effect.zipRight(roundTrip, roundTrip))
        if (this.arrived === before) return
      }
    })
  }
}
