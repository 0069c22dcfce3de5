/** Calls by name whose results keep the digits of long integers, for the tools that only display them. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Bus } from "../../Bus/BusService.js"
import { Verbatim } from "../Codec/Codec.js"
import * as Method from "../Method.js"
import type { CallError } from "../RpcError.js"
import { BusTransport } from "../Transport/Bus/BusTransport.js"
import { type Options, ClientStub } from "./ClientStub.js"

const anyCall = Method.call({ params: Verbatim, result: Verbatim })
const anyStream = Method.stream({ params: Verbatim, item: Verbatim })

// With no declared error and no middleware, a stub fails only with the framework's errors.

/** `method` is a checked name. */
export const call = (method: string, params: unknown, options?: Options): Effect.Effect<unknown, CallError, Bus> =>
  Effect.flatMap(
    BusTransport.get(false),
    (transport) => new ClientStub(transport, method, anyCall).call(params, options) as Effect.Effect<unknown, CallError>
  )

export const stream = (method: string, params: unknown, options?: Options): Stream.Stream<unknown, CallError, Bus> =>
  Stream.flatMap(
    BusTransport.get(true),
    (transport) =>
      new ClientStub(transport, method, anyStream).stream(params, options) as Stream.Stream<unknown, CallError>
  )
