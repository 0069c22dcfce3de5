/** What a worker process tells the supervisors of itself, and its answers to `bkpr services`. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../Bus/BusService.js"
import { randomId } from "../../Bus/Mqtt/Connection.js"
import * as MqttBus from "../../Bus/MqttBus.js"
import type { Publish } from "../../Bus/Wire/Packet.js"
import * as Client from "../../Rpc/Client.js"
import * as JsonRpc from "../../Rpc/JsonRpc.js"
import * as Names from "../../Rpc/Names.js"
import { Property, propertyOf } from "../../Rpc/OverBus/Protocol.js"
import * as RpcError from "../../Rpc/RpcError.js"
import * as Builtin from "../../Worker/Builtin.js"
import { CurrentHost, type Host } from "../../Worker/Host.js"
import * as Reply from "../../Worker/Reply.js"
import { Identity } from "../Identity.js"
import { discovery, REPORT_SECONDS, Supervisor } from "./Contracts.js"
import * as Sampler from "./Sampler.js"

/** The longest that a start or a stop waits for its report to be taken. */
const SEND_MILLIS = 1_000

/** It passes the worker's limit and its metrics by: a busy worker answers too, and its figures stay its own. */
const serveDiscovery = (host: Host, id: string): Effect.Effect<void, never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* MqttBus.connection
    const token = Redacted.value(yield* Builtin.token("BKPR_ADMIN"))
    const answer = Effect.fnUntraced(function* (message: Publish) {
      const request = JsonRpc.parseRequest(message.payload)
      if (!("method" in request) || request.id === undefined) return
      const { id, params } = request
      const reply = (text: string): void => Reply.respond(connection, message, text, undefined, undefined, () => {})
      if (propertyOf(message, Property.auth) !== token)
        return reply(JsonRpc.printError(id, new RpcError.NotAuthorized()))
      const served = [...host.served].filter(({ service }) =>
        JsonRpc.isObject(params) && service.name === params.service
      )
      if (served[0] === undefined) return reply(JsonRpc.printError(id, new RpcError.MethodNotFound()))
      const { describe } = yield* Effect.promise(() => import("./Describe.js"))
      const methods = Object.fromEntries(served.flatMap(({ service }) => Object.entries(service.methods)))
      reply(JsonRpc.printResult(id, JsonRpc.stringify(describe({ name: served[0].service.name, methods }))))
    })
    yield* Effect.ignoreLogged(
      connection.listen(
        Names.requestTopic(connection.settings.role, discovery(id).name),
        { qos: 0 },
        { onMessage: (message) => connection.run(answer(message)) }
      )
    )
  })

const namesOf = (host: Host, only: "calls" | "any"): Array<string> => [
  ...new Set(
    [...host.served].filter((served) => only === "any" || served.takesCalls()).map(({ service }) => service.name)
  )
]

/** To be built after the worker's services. Where no supervisor listens, nothing comes of it. */
export const layer: Layer.Layer<never, never, Bus | Identity> = Layer.scopedDiscard(
  Effect.gen(function* () {
    const host = yield* Effect.orDie(Effect.flatten(Effect.serviceOption(CurrentHost)))
    const connection = yield* MqttBus.connection
    const identity = yield* Identity
    const place = { class: identity.worker, host: identity.host, pool: identity.pool, pid: identity.pid }
    const supervisor = yield* Client.make({
      name: Supervisor.name,
      methods: { worker_status: Supervisor.methods.worker_status, worker_exit: Supervisor.methods.worker_exit }
    })
    const send = (request: Effect.Effect<void, unknown>): Effect.Effect<void, never, Bus> =>
      Builtin.withToken("BKPR_SYSTEM")(
        Effect.suspend(() =>
          connection.isOnline ? connection.within(SEND_MILLIS, Effect.ignoreLogged(request)) : Effect.void
        )
      )

    const id = randomId()
    yield* serveDiscovery(host, id)
    const sample = Sampler.make(host.gate)
    const report = Effect.suspend(() => {
      const { latency, ...rates } = sample()
      const _bkpr = { startedAt: Math.round(performance.timeOrigin), latency, services: namesOf(host, "any"), id }
      return send(supervisor.worker_status.fire({ ...place, ...rates, queue: namesOf(host, "calls"), _bkpr }))
    })
    yield* Effect.acquireRelease(report, () => send(supervisor.worker_exit.fire(place)))

    // A change in what it serves, and a reconnect, are reported within a second.
    const gist = (): string => `${connection.isOnline} ${namesOf(host, "calls").join()}`
    const untilDue = Effect.gen(function* () {
      const reported = gist()
      for (let second = 0; second < REPORT_SECONDS && gist() === reported; second++) yield* Effect.sleep("1 second")
    })
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(Effect.zipRight(untilDue, report))))
  }).pipe(
    Effect.withTracerEnabled(false),
    Effect.catchAll(({ message }) => Effect.logWarning(`This worker cannot report its status. ${message}`))
  )
)
