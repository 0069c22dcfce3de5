/** The sessions of clients on frontend buses. Each effect here succeeds once the routers have the change. */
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

/** What a session holds. */
export interface Binding {
  /** The authentication data of the client's later calls. Default: what the current request came with. */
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

/** Binds the session of the request's caller, in place of any earlier binding. The request must come from a router. */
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

/** Ends the session of the remote client on whose behalf this runs. Others at its address go on. */
export const unbind: Effect.Effect<void, CallError, Bus> = Effect.flatMap(
  FiberRef.get(CallContext.current),
  ({ callerId }) =>
    callerId === undefined
      ? new InvalidRequest({ data: "this request did not begin at a remote client, so it has no session" })
      : callRouter((router) => router.unbind({ caller_id: callerId }))
)

/** Ends every session that is bound to an address. It works outside a handler too. */
export const unbindAddress = (address: string): Effect.Effect<void, CallError, Bus> =>
  callRouter((router) => router.unbind({ address }))
