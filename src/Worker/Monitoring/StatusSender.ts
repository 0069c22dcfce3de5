/** Sends a worker's status reports to the supervisors. A failure loses only that report. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import * as Address from "../../Bus/Address.js"
import { type BusError, NOT_AUTHORIZED } from "../../Bus/BusError.js"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection, type Delivery } from "../../Bus/Driver.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import { NotAuthorized } from "../../Rpc/RpcError.js"
import { Property } from "../../Rpc/Transport/Bus/WireProtocol.js"
import * as BuiltInAuth from "../internal/BuiltInAuth.js"

export type Send = (method: "worker_status" | "worker_exit", params: object) => Effect.Effect<void>

const SUPERVISOR = "_bkpr.supervisor"

/** The longest that a start or a stop waits for its report to be taken. */
const SEND_MILLIS = 1_000

/** How long nothing is sent after a refusal. */
const PAUSE_MILLIS = 10 * 60_000

const WRONG_SALT = "The supervisors refuse this worker's reports, so bkpr top does not show it, and Perl's sinkhole "
  + "may refuse its calls. Give its bus the pools' auth_salt, as the option authSalt."

/** With a `replyTo` the report is a call. */
const publisher: Effect.Effect<
  (method: string, params: object, replyTo?: Address.Address) => Effect.Effect<unknown, BusError>,
  never,
  Bus
> = Effect.zipWith(currentConnection, BuiltInAuth.token("BKPR_SYSTEM"), (connection, token) =>
  (method, params, replyTo) =>
    Effect.suspend(() =>
      !connection.isOnline ? Effect.void : connection.publish({
        address: Address.request(connection.settings.role, SUPERVISOR),
        payload: RpcMessage.printRequest(`${SUPERVISOR}.${method}`, JSON.stringify(params), replyTo ? 1 : undefined),
        isReliable: true,
        replyTo,
        userProperties: [[Property.auth, Redacted.value(token)]]
      }, SEND_MILLIS)
    ))

/** For a pool's worker, which has its supervisor's login and salt. */
export const forPoolWorker: Effect.Effect<Send, never, Bus> = Effect.map(
  publisher,
  (publish): Send => (method, params) => Effect.ignoreLogged(publish(method, params))
)

/**
 * For a worker that may lack the rights or the salt. Brokers and supervisors log each report that they refuse, so it
 * pauses after one. From its second status on it asks for an answer, until a supervisor has taken one.
 */
export const forStandaloneWorker: Effect.Effect<Send, never, Bus | Scope.Scope> = Effect.gen(function* () {
  const connection = yield* currentConnection
  const publish = yield* publisher
  const inbox = Address.inbox(connection.clientId, `report-${randomId()}`)
  let refusedAt = -Infinity
  let answer: "taken" | "refused" | undefined
  let statuses = 0
  const onMessage = ({ payload }: Delivery): void => {
    const error = RpcMessage.parseIncoming(payload)?.body.error
    if (!RpcMessage.isObject(error) || Number(error.code) !== new NotAuthorized().code) return void (answer = "taken")
    if (answer === undefined) connection.run(Effect.logWarning(WRONG_SALT))
    answer = "refused"
    refusedAt = performance.now()
  }
  const listen = Scope.extend(connection.consume(inbox, {}, onMessage), yield* Effect.scope)
  // Some brokers refuse by disconnecting.
  const onError = ({ reasonCode }: BusError): void => {
    if (reasonCode === NOT_AUTHORIZED) refusedAt = performance.now()
  }
  return (method, params) =>
    Effect.gen(function* () {
      if (performance.now() - refusedAt < PAUSE_MILLIS) return
      const asks = method === "worker_status" && ++statuses > 1 && answer !== "taken"
      if (asks && statuses === 2) yield* Effect.ignoreLogged(listen)
      yield* publish(method, params, asks ? inbox : undefined)
    }).pipe(Effect.tapError((error) => Effect.sync(() => onError(error))), Effect.ignoreLogged)
})
