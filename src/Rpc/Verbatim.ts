/** Requests by name whose answers keep their long integers, for the tools that only show them. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { BusError } from "../Bus/BusError.js"
import type { Bus } from "../Bus/BusService.js"
import { Verbatim } from "./Codec.js"
import { listenOn } from "./Listening.js"
import * as Method from "./Method.js"
import { Caller } from "./OverBus/Caller.js"
import type { CallError } from "./RpcError.js"
import { type Options, Stub } from "./Stub.js"
import type { Notification } from "./Transport.js"

const anyCall = Method.call({ params: Verbatim, result: Verbatim })
const anyStream = Method.stream({ params: Verbatim, item: Verbatim })

// With no declared error and no middleware, a stub fails only with the framework's errors.

/** `method` is a checked name. */
export const call = (method: string, params: unknown, options?: Options): Effect.Effect<unknown, CallError, Bus> =>
  Effect.flatMap(
    Caller.get(false),
    (transport) => new Stub(transport, method, anyCall).call(params, options) as Effect.Effect<unknown, CallError>
  )

export const stream = (method: string, params: unknown, options?: Options): Stream.Stream<unknown, CallError, Bus> =>
  Stream.flatMap(
    Caller.get(true),
    (transport) => new Stub(transport, method, anyStream).stream(params, options) as Stream.Stream<unknown, CallError>
  )

export const listen = (
  pattern: string
): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Bus | Scope.Scope> =>
  Effect.flatMap(Caller.get(false), (transport) => listenOn(transport, pattern, true))
