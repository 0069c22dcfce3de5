/** The fibers of a server's requests, which end with its scope. `FiberSet` has the fault that `InFlightMap` avoids. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Scope from "effect/Scope"
import { LinkedQueue } from "../../Bus/internal/LinkedQueue.js"
import { HandlerFibers } from "../../Worker/Serving/HandlerFibers.js"

export class ScopedFibers {
  static readonly make: Effect.Effect<ScopedFibers, never, Scope.Scope> = Effect.acquireRelease(
    Effect.map(HandlerFibers.make, (fibers) => new ScopedFibers(fibers)),
    (all) => Effect.suspend(() => (all.isClosed = true, Fiber.interruptAll([...all.running])))
  )

  private readonly running: LinkedQueue<Fiber.RuntimeFiber<unknown, unknown>> = new LinkedQueue()
  private isClosed: boolean = false

  private constructor(private readonly fibers: HandlerFibers) {}

  /** The fiber is interruptible, and is not under the span that started the server. */
  readonly fork = <A, E>(effect: Effect.Effect<A, E>): Fiber.RuntimeFiber<A, E> =>
    this.add(this.fibers.fork(this.isClosed ? Effect.interrupt : Effect.interruptible(effect)))

  add<A, E>(fiber: Fiber.RuntimeFiber<A, E>): Fiber.RuntimeFiber<A, E> {
    if (this.isClosed) fiber.unsafeInterruptAsFork(FiberId.none)
    const node = this.running.push(fiber)
    fiber.addObserver(() => this.running.remove(node))
    return fiber
  }
}
