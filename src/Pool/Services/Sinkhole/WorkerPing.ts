/** Pings a service to learn whether one of our workers serves it now, since a status may be late or never come. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/Bus.js"
import type { Connection } from "../../../Bus/Driver.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import { controlAddress, PING } from "../../../Rpc/Transport/Bus/WireProtocol.js"

const PONG_WAIT = "250 millis"

/** Every worker reads its service's control address, from before it takes the first call. */
export const isServed = (connection: Connection, service: string): Effect.Effect<boolean, BusError> =>
  Effect.scoped(Effect.gen(function* () {
    const { role } = connection.settings
    const ping = (name: string, replyTo?: Address.Address): Effect.Effect<boolean, BusError> =>
      connection.publish({ address: controlAddress(role, name), payload: PING, isReliable: true, replyTo })
    if (!(yield* ping(service))) return false
    // If a made-up service has a consumer too, that proved nothing, and only an answer counts. Some brokers never
    // report that there is no consumer, and a client may consume every address.
    if (!(yield* ping(`_${randomId()}`))) return true
    const answered = Effect.unsafeMakeLatch()
    const inbox = Address.inbox(connection.clientId, `pong-${randomId()}`)
    yield* connection.consume(inbox, {}, () => answered.unsafeOpen())
    yield* ping(service, inbox)
    return Option.isSome(yield* Effect.timeoutOption(answered.await, PONG_WAIT))
  }))
