/** Whether one of our workers serves a service right now. Its status may be late, or never come, so it is asked. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { BusError } from "../../../Bus/BusError.js"
import { type Connection, randomId } from "../../../Bus/Mqtt/MqttConnection.js"
import { controlTopic, PING } from "../../../Rpc/Transport/Bus/WireProtocol.js"

const PONG_WAIT = "250 millis"

/** Every worker reads its service's control topic, from before it takes the first call. */
export const isServed = (connection: Connection, service: string): Effect.Effect<boolean, BusError> =>
  Effect.scoped(Effect.gen(function* () {
    const ping = (name: string, responseTopic?: string): Effect.Effect<boolean, BusError> =>
      connection.publish({ topic: controlTopic(connection.settings.role, name), payload: PING, qos: 1, responseTopic })
    if (!(yield* ping(service))) return false
    // Some brokers never say that nobody listens, and a subscriber to "#" hears everything.
    if (!(yield* ping(`_${randomId()}`))) return true
    const answered = Effect.unsafeMakeLatch()
    const inbox = `priv/${connection.clientId}/pong-${randomId()}`
    yield* connection.listen(inbox, { qos: 0 }, { onMessage: () => answered.unsafeOpen() })
    yield* ping(service, inbox)
    return Option.isSome(yield* Effect.timeoutOption(answered.await, PONG_WAIT))
  }))
