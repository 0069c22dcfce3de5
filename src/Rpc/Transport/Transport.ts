/** What the typed client needs from whatever carries its messages. Values here are JSON, already encoded. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { BusError } from "../../Bus/BusError.js"
import type { CallContext } from "../internal/CallContext.js"
import type { CallError } from "../RpcError.js"

/** A class, because V8 may pretenure the objects of a literal, which would keep their params alive for longer. */
export class OutgoingRequest {
  constructor(
    readonly service: string,
    /** The full name, checked. */
    readonly method: string,
    /** JSON text. */
    readonly params: string,
    readonly address: string | undefined,
    /** Infinite where there is no deadline. */
    readonly timeoutMillis: number,
    readonly idempotent: boolean,
    readonly context: CallContext,
    readonly traceparent: string | undefined,
    /** Whether the response is to have a `LongInteger` for each integer that a double would round. */
    readonly isExact: boolean = false
  ) {}
}

/** A notification as `Client.listen` gives it: with its name, and with params that no schema has checked. */
export interface Notification {
  /** The full name, such as `shop.cart.emptied`. */
  readonly method: string
  /** The JSON that the sender gave, or null if it gave none. */
  readonly params: unknown
}

export interface Transport {
  /** The server's name for a method of a contract. Absent on a bus, where it is always `service.method`. */
  readonly nameOf?: (service: string, key: string) => string
  call(request: OutgoingRequest): Effect.Effect<unknown, CallError>
  /** Succeeds once a worker has started the stream. */
  stream(request: OutgoingRequest): Effect.Effect<Stream.Stream<unknown, CallError>, CallError, Scope.Scope>
  fire(request: OutgoingRequest): Effect.Effect<void, CallError>
  notify(request: OutgoingRequest): Effect.Effect<void, CallError>
  /** `pattern` is a method's full name, `service.*` or `*`. `isExact` is as for a response. */
  listen(
    pattern: string,
    isExact?: boolean
  ): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Scope.Scope>
}
