/** The handlers for logins (`bind`) and logouts (`unbind`). Their errors quote only addresses: the rest is secret. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus, BusError } from "../../../Bus/Bus.js"
import { quote, textProblem } from "../../../Bus/internal/SafeText.js"
import { ApplicationError, InternalError, InvalidParams } from "../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"
import * as Worker from "../../../Worker/Worker.js"
import type { PerlUnbindRelay } from "./PerlUnbindRelay.js"
import * as RouterAddresses from "./RouterAddresses.js"
import { type SessionTable, textOf } from "./SessionTable.js"

const MAX_AUTH_LENGTH = 8192

const invalid = (data: string): InvalidParams => new InvalidParams({ data })

/** `user-7` for `frontend.user-7`. */
const nameIn = (address: string | null, role: string): Effect.Effect<string | null, InvalidParams> => {
  if (address === null) return Effect.succeed(null)
  // A copy, since a slice would keep the whole address alive in each session.
  const name = structuredClone(address.slice(role.length + 1))
  return address.startsWith(`${role}.`) && /^[\w-]{1,200}$/.test(name)
    ? Effect.succeed(name)
    : invalid(`the address ${quote(address)} is not "${role}." and up to 200 letters, digits, "_" and "-"`)
}

const unbind = (
  sessions: SessionTable,
  perl: PerlUnbindRelay,
  callerId: string | null,
  name: string | null
): Effect.Effect<void, ApplicationError> =>
  Effect.gen(function* () {
    const saveError = yield* sessions.unbind(callerId, name)
    const isRelayed = name === null || (yield* perl.unbind(name, sessions.ownLeases.peers.size + 1))
    if (isRelayed && saveError === undefined) return
    const data = isRelayed
      ? `the logout took effect, but the router cannot save it (${saveError}), so a crash could undo it`
      : "Perl's router did not confirm the logout, so sessions that only it holds may go on"
    yield* Effect.logError(`An unbind failed: ${data}`)
    // A handler cannot fail with an `InternalError`, but its caller reads this as one.
    const { code, title } = new InternalError()
    return yield* new ApplicationError({ code, message: title, data })
  })

export const layer = (sessions: SessionTable, perl: PerlUnbindRelay, role: string): Layer.Layer<never, BusError, Bus> =>
  Worker.layer(RouterContract, {
    bind: ({ address, auth_data, caller_addr, caller_id }) =>
      Effect.flatMap(nameIn(textOf(address), role), (name) => {
        const callerId = textOf(caller_id)
        const [addressed, frontend = ""] = RouterAddresses.parseCaller(textOf(caller_addr) ?? "")
        if (addressed !== callerId || !/^[\w-]{1,100}$/.test(frontend)) {
          return invalid("expected a remote client's caller_id, and its caller_addr as priv/ID@BUS_ID")
        }
        const auth = textOf(auth_data)
        const problem = (auth?.length ?? 0) > MAX_AUTH_LENGTH
          ? `is longer than ${MAX_AUTH_LENGTH} characters`
          : textProblem(auth ?? "")
        if (problem !== undefined) return invalid(`the authentication data ${problem}`)
        return Effect.as(sessions.bind(callerId, { name, frontend, auth }), 1)
      }),
    unbind: ({ _bkpr_relayed, address, caller_id }) =>
      Effect.flatMap(nameIn(textOf(address), role), (name): Effect.Effect<1, InvalidParams | ApplicationError> => {
        const callerId = textOf(caller_id)
        if (name === null && callerId === null) return invalid("expected caller_id or address")
        return Effect.as(_bkpr_relayed === true ? Effect.void : unbind(sessions, perl, callerId, name), 1)
      })
  }).pipe(Layer.provide(BuiltInAuth.authorization("BKPR_ROUTER")))
