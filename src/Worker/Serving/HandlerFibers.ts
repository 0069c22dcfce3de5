/** Starts the fibers of requests. They have the layer's services, logger and tracer, and nothing of each other's. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as FiberRef from "effect/FiberRef"
import * as FiberRefs from "effect/FiberRefs"
import * as Runtime from "effect/Runtime"
import * as RuntimeFlags from "effect/RuntimeFlags"
import * as Scheduler from "effect/Scheduler"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { AsyncResource } from "node:async_hooks"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import { renewRootFibers } from "../../Rpc/internal/EffectInternals.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import { RequestScheduler } from "./RequestScheduler.js"

export class HandlerFibers {
  static readonly make: Effect.Effect<HandlerFibers> = Effect.zipWith(
    Effect.runtime<never>(),
    Effect.tracer,
    (runtime, tracer) => new HandlerFibers(runtime, Tracing.isInstalled(tracer))
  )

  private readonly services: Context.Context<never>
  /** The services that the fibers which built the layer had, the latest first. */
  private readonly history: ReadonlyArray<readonly [FiberId.Single, unknown]>
  private readonly ancestor: FiberId.Single = FiberId.unsafeMake()
  private readonly refs: FiberRefs.FiberRefs
  /** It has no fiber refs, or Effect would copy them once more for each fiber. */
  private readonly runtime: Runtime.Runtime<never>
  private readonly hasDefaultScheduler: boolean
  private readonly initial: AsyncResource = new AsyncResource("bkpr.worker")

  private constructor({ context, fiberRefs, runtimeFlags }: Runtime.Runtime<never>, readonly isTraced: boolean) {
    // Each request runs under its own caller's span.
    this.services = Context.omit(Tracer.ParentSpan)(context)
    this.history = fiberRefs.locals.get(FiberRef.currentContext) ?? []
    this.refs = FiberRefs.delete(fiberRefs, FiberRef.currentContext)
    const scheduler = FiberRefs.getOrDefault(fiberRefs, FiberRef.currentScheduler)
    this.hasDefaultScheduler = scheduler === Scheduler.defaultScheduler
    this.runtime = Runtime.make({
      context: this.services,
      fiberRefs: FiberRefs.empty(),
      runtimeFlags: RuntimeFlags.disable(runtimeFlags, RuntimeFlags.Interruption)
    })
  }

  /** Runs `effect` at once. The fiber is uninterruptible, but for the parts of `effect` that say otherwise. */
  fork<A, E>(
    effect: Effect.Effect<A, E>,
    context?: CallContext.CallContext,
    scope?: Scope.Scope
  ): Fiber.RuntimeFiber<A, E> {
    const updateRefs: Runtime.RunForkOptions["updateRefs"] = (_, fiberId) => {
      const refs = FiberRefs.forkAs(this.refs, fiberId)
      this.setServices(refs, scope ? this.servicesWith(scope) : this.services)
      if (context) refs.locals.set(CallContext.current, [[fiberId, context]])
      if (this.hasDefaultScheduler) refs.locals.set(FiberRef.currentScheduler, [[fiberId, new RequestScheduler()]])
      return refs
    }
    renewRootFibers()
    // A request may start inside the one before it, or inside its caller on the in-memory bus, and must not see their
    // `AsyncLocalStorage`. It gets a copy of the layer's, because `enterWith` writes to it.
    const own = this.initial.runInAsyncScope(() => new AsyncResource("bkpr.request"))
    return own.runInAsyncScope(() => Runtime.runFork(this.runtime, effect, { updateRefs }))
  }

  /** A request's refs with more services, for the rest of its life. That takes fewer steps than `Effect.provide`. */
  provide(refs: FiberRefs.FiberRefs, services: Context.Context<never>): FiberRefs.FiberRefs {
    const copy = FiberRefs.unsafeMake(new Map(refs.locals))
    this.setServices(copy, Context.merge(FiberRefs.getOrDefault(refs, FiberRef.currentContext), services))
    return copy
  }

  /**
   * `Fiber.join` hands on whatever a fiber's services have gained since the ancestor that it shares with the joiner.
   * All requests have theirs from one such ancestor, so that none takes another's scope, span or identity.
   */
  private setServices({ locals }: FiberRefs.FiberRefs, services: Context.Context<never>): void {
    locals.set(FiberRef.currentContext, [[this.ancestor, services], ...this.history])
  }

  /** As `Context.add`, which allocates twice as much. */
  private servicesWith(scope: Scope.Scope): Context.Context<never> {
    const services = new Map<string, unknown>()
    this.services.unsafeMap.forEach((service, key) => services.set(key, service))
    return Context.unsafeMake(services.set(Scope.Scope.key, scope))
  }
}
