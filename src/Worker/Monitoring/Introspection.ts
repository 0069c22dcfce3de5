/** A worker process's answers to `bkpr services` and `bkpr doctor`, as the service `_bkpr.worker.ID`. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Address from "../../Bus/Address.js"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection, type Delivery } from "../../Bus/Driver.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import * as BuiltInAuth from "../internal/BuiltInAuth.js"
import * as Reply from "../Serving/Reply.js"
import type { RunningService } from "../Serving/WorkerRuntime.js"

/** The services whose requests the broker does not deliver. Those in `foreign` have workers that know no probes. */
export const undelivered = (served: ReadonlyArray<RunningService>, foreign: unknown): Effect.Effect<Array<string>> =>
  Effect.filter(
    served,
    (each) => each.checkDelivery(Array.isArray(foreign) && foreign.includes(each.service.name)),
    { negate: true, concurrency: "unbounded" }
  ).pipe(Effect.map((failed) => [...new Set(failed.map(({ service }) => service.name))]))

const describe = Effect.fnUntraced(function* (all: ReadonlyArray<RunningService>, name: unknown) {
  const served = all.filter(({ service }) => service.name === name)
  if (served[0] === undefined) return undefined
  const { describe } = yield* Effect.promise(() => import("../../Rpc/Description/ContractToJson.js"))
  const methods = Object.fromEntries(served.flatMap(({ service }) => Object.entries(service.methods)))
  return describe({ name: served[0].service.name, methods })
})

/** It bypasses the concurrency limit and the metrics, so a busy worker answers too, and its figures do not change. */
export const serve = (
  id: string,
  served: () => ReadonlyArray<RunningService>
): Effect.Effect<void, never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    const token = Redacted.value(yield* BuiltInAuth.token("BKPR_ADMIN"))
    const service = `_bkpr.worker.${id}`
    const answer = Effect.fnUntraced(function* (message: Delivery) {
      const request = RpcMessage.parseRequest(message.payload)
      if (!("method" in request) || request.id === undefined) return
      const reply = (text: string): void => Reply.respond(connection, message, text, undefined, undefined, () => {})
      if (propertyOf(message, Property.auth) !== token)
        return reply(RpcMessage.printError(request.id, new RpcError.NotAuthorized()))
      const params = RpcMessage.isObject(request.params) ? request.params : {}
      const result = request.method === `${service}.check`
        ? yield* undelivered(served(), params.foreign)
        : yield* describe(served(), params.service)
      if (result === undefined) return reply(RpcMessage.printError(request.id, new RpcError.MethodNotFound()))
      reply(RpcMessage.printResult(request.id, JSON.stringify(result)))
    })
    const address = Address.request(connection.settings.role, service)
    yield* Effect.ignoreLogged(connection.consume(address, {}, (message) => connection.run(answer(message))))
  })
