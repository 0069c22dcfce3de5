/**
 * Logs remote clients in and out. These are clients on a frontend bus, such as browsers, that call through a router.
 *
 * A session holds the authentication data that routers add to the client's later requests, and an address at which
 * notifications reach it. Call `bind` in your login handler and `unbind` in your logout handler. Each succeeds once the
 * routers have the change.
 */
declare module "./RemoteSession.js" {}

import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type { Bus } from "../Bus/BusService.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import * as Client from "../Rpc/Client.js"
import * as CallContext from "../Rpc/internal/CallContext.js"
import { type CallError, InvalidParams, InvalidRequest } from "../Rpc/RpcError.js"
import * as BuiltInAuth from "./internal/BuiltInAuth.js"
import { RouterContract } from "./internal/RouterContract.js"
import { isRequestContext } from "./Serving/Request.js"

/** What `RemoteSession.bind` stores in a client's session. */
export interface Binding {
  /**
   * What handlers get as `request.auth` in the client's later requests, such as a user's id. It may have up to 8,192
   * characters, and is never sent to the client. Default: what the current request came with.
   */
  readonly auth?: Redacted.Redacted | undefined
  /** Where notifications reach the client, such as `"frontend.user-7"`. Several sessions can share one. */
  readonly address?: string | undefined
}

const BINDING_RULES: Readonly<Record<keyof Binding, OptionCheck.Rule>> = {
  auth: ["a Redacted", Redacted.isRedacted],
  address: OptionCheck.ofType("string")
}

const callRouter = (
  use: (router: Client.Client<typeof RouterContract>) => Effect.Effect<unknown, CallError>
): Effect.Effect<void, CallError, Bus> =>
  Effect.flatMap(Client.make(RouterContract), use).pipe(BuiltInAuth.withToken("BKPR_ROUTER"), Effect.asVoid)

/**
 * Starts a session for the client whose request this handler is serving, in place of any earlier one.
 *
 * Call it in a login handler, after checking the credentials. The client's later requests have this `auth`, with
 * `vouchedBy: "router"`. It fails with `InvalidRequest` unless the request came straight from a router. Clients of a
 * gateway have no sessions: they send a token with each request.
 *
 * @example
 * ```ts
 * import { Effect, Redacted } from "effect"
 * import { RemoteSession, type RpcError } from "effect-beekeeper"
 *
 * declare const checkPassword: (name: string, password: string) => Effect.Effect<number, RpcError.NotLoggedIn>
 *
 * const login = (params: { readonly name: string, readonly password: string }) =>
 *   Effect.gen(function* () {
 *     const id = yield* checkPassword(params.name, params.password)
 *     yield* Effect.orDie(RemoteSession.bind({ auth: Redacted.make(`${id}`), address: `frontend.user-${id}` }))
 *   })
 * ```
 */
export const bind = (binding: Binding): Effect.Effect<void, CallError, Bus> =>
  Effect.flatMap(FiberRef.get(CallContext.current), (context) => {
    if (!isRequestContext(context) || context.callerId === undefined || context.callerAddress === undefined) {
      return new InvalidRequest({ data: "only the handler of a request from a router can bind a session" })
    }
    const problem = OptionCheck.problem(binding, BINDING_RULES)
    if (problem !== undefined) return new InvalidParams({ data: problem })
    const { callerAddress, callerId, request } = context
    // Not `context.auth`, which inside `Client.withAuth` is the service's own.
    const auth = binding.auth ?? Option.getOrUndefined(request.auth)
    return callRouter((router) =>
      router.bind({
        caller_id: callerId,
        caller_addr: callerAddress,
        auth_data: auth === undefined ? null : Redacted.value(auth),
        address: binding.address ?? null
      })
    )
  })

/**
 * Ends the session of the remote client on whose behalf this runs. Use it in a logout handler. Other sessions at the
 * same address go on; to end them all, use `unbindAddress`. It fails with `InvalidRequest` if the request did not begin
 * at a remote client.
 */
export const unbind: Effect.Effect<void, CallError, Bus> = Effect.flatMap(
  FiberRef.get(CallContext.current),
  ({ callerId }) =>
    callerId === undefined
      ? new InvalidRequest({ data: "this request did not begin at a remote client, so it has no session" })
      : callRouter((router) => router.unbind({ caller_id: callerId }))
)

/**
 * Ends every session that is bound to an address, such as `"frontend.user-7"`. Use it to log a user out on all devices,
 * as after a change of password. It also works outside a handler.
 */
export const unbindAddress = (address: string): Effect.Effect<void, CallError, Bus> =>
  callRouter((router) => router.unbind({ address }))
