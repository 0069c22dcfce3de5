/** Code that runs around every handler of a worker, or around every request of a client. */
import type * as Effect from "effect/Effect"

declare const Opaque: unique symbol

/** The method's result. Middleware serves methods of any type, so it can only pass this on. */
export interface Result {
  readonly [Opaque]: "Result"
}

/** One of the method's declared errors, which middleware can likewise only pass on. */
export interface Declared {
  readonly [Opaque]: "Declared"
}

/** What middleware knows of every request. */
export interface Info {
  /** The full name, such as `shop.cart.add`. */
  readonly method: string
  /** How it was sent. `"fire"` is a call whose sender waits for no answer. */
  readonly kind: "call" | "fire" | "stream" | "notification"
}

/** Wraps `next`, which fails with `Given` or a declared error. It may add errors `E` and requirements `R`. */
export type Middleware<Request, Given, E, R> = (
  next: Effect.Effect<Result, Given | Declared>,
  request: Request
) => Effect.Effect<Result, Given | Declared | E, R>
