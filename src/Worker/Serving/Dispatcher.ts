/** From a parsed request to its answer: context, span, metrics, authorization and middleware. It knows no transport. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberRef from "effect/FiberRef"
import * as Scope from "effect/Scope"
import type * as Tracer from "effect/Tracer"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import * as Eager from "../../Rpc/internal/Eager.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import type { Check } from "../Authorization.js"
import { type Answer, crashed, explain, type Failure, messageOf } from "./ErrorResponse.js"
import type { Emit, Route, HandlerTable } from "./HandlerTable.js"
import type { Request, RequestContext } from "./Request.js"

/** Middleware with its types erased: the layer's signature has checked them. */
export type Middleware = (next: Effect.Effect<string, unknown>, request: Request) => Effect.Effect<string, unknown>

export interface Dispatcher {
  readonly routes: HandlerTable
  readonly authorize: Check<Context.Context<never> | undefined>
  readonly middleware: Middleware | undefined
  /** Whether callers get the details of a crash. */
  readonly debug: boolean
  /** For all requests, in place of one for each. */
  readonly scope?: Scope.Scope | undefined
}

/** Runs the check, the schemas and the handler up to the first effect that is not done, and returns what is left. */
const begin = (
  { authorize, middleware }: Dispatcher,
  route: Route,
  request: Request,
  emit: Emit
): Effect.Effect<string, unknown> => {
  try {
    return Eager.flatMap(authorize(request), (identity) => {
      const next = middleware === undefined
        ? route.run(request, emit)
        : middleware(Effect.suspend(() => route.run(request, emit)), request)
      return identity === undefined || Eager.isDone(next) ? next : Effect.provide(next, identity)
    })
  } catch (defect) {
    return Effect.die(defect)
  }
}

const withTraceId = <A>(effect: Effect.Effect<A>, span: Tracer.AnySpan): Effect.Effect<A> =>
  Effect.annotateLogs(effect, "trace_id", span.traceId)

/** Carries a failure out through a span, which it marks as failed. */
class Failed extends Error {
  constructor(readonly failure: Failure) {
    super(messageOf(failure))
    this.name = failure.tag
  }
}

const inSpan = (answer: Effect.Effect<Answer>, name: string, options: Tracer.SpanOptions): Effect.Effect<Answer> =>
  Effect.flatMap(Effect.orDie(Effect.currentSpan), (span) => withTraceId(answer, span)).pipe(
    Effect.flatMap((answer) => typeof answer === "string" ? Effect.succeed(answer) : Effect.fail(new Failed(answer))),
    Effect.withSpan(name, options),
    Effect.catchAll(({ failure }) => Effect.succeed(failure))
  )

const traced = (
  answer: Effect.Effect<Answer>,
  { routes }: Dispatcher,
  route: Route,
  request: Request,
  tracer: Tracer.Tracer,
  parent: Tracer.AnySpan | undefined
): Effect.Effect<Answer> => {
  if (!Tracing.isInstalled(tracer))
    return parent === undefined ? answer : withTraceId(Effect.withParentSpan(answer, parent), parent)
  const kind = request.kind === "call" || request.kind === "stream" ? "server" : "consumer"
  return inSpan(answer, route.name, { ...Tracing.spanOptions(kind, routes.service.name, route.name), parent })
}

/** Runs `work` in the request's scope to an answer, and closes the request's metrics. */
const complete = (
  work: Effect.Effect<string, unknown>,
  dispatcher: Dispatcher,
  route: Route,
  request: Request,
  parent: Tracer.AnySpan | undefined,
  startedAt: number
): Effect.Effect<Answer> =>
  Effect.withFiberRuntime((fiber) => {
    let isRunning = true
    const end = (error: string | undefined): void => {
      isRunning = false
      route.metrics.onEnd(startedAt)
      if (error !== undefined) route.metrics.onError(error)
    }
    // An observer, because `Effect.onExit` would double the steps that the fiber takes.
    fiber.addObserver((exit) => {
      if (!isRunning) return
      end("Interrupted")
      // A finalizer has died while its handler was being interrupted.
      if (Exit.isFailure(exit) && Cause.isDie(exit.cause)) {
        Effect.runFork(Effect.zipRight(Effect.setFiberRefs(fiber.getFiberRefs()), crashed(request, exit.cause, false)))
      }
    })
    const scoped = dispatcher.scope === undefined ? Effect.scoped(work) : Scope.extend(work, dispatcher.scope)
    const answer = Effect.catchAllCause(scoped, (cause) => explain(route, request, cause, dispatcher.debug))
    return Effect.flatMap(traced(answer, dispatcher, route, request, fiber.currentTracer, parent), (answer) => {
      end(typeof answer === "string" ? undefined : answer.tag)
      return Effect.succeed(answer)
    })
  })

/** Ends with an answer, or interrupted. It leaves the request's context on its fiber, which must serve no one else. */
export const dispatch = (
  dispatcher: Dispatcher,
  route: Route,
  serving: RequestContext,
  parent: Tracer.AnySpan | undefined,
  emit: Emit
): Effect.Effect<Answer> =>
  Effect.flatMap(FiberRef.set(CallContext.current, serving), () => {
    const work = Effect.suspend(() => begin(dispatcher, route, serving.request, emit))
    return complete(work, dispatcher, route, serving.request, parent, route.metrics.onStart())
  })

export const noItems: Emit = () => Effect.void

/**
 * `dispatch` with no fiber until one is needed, for a request that gets no span and is no stream. Returns the result,
 * or the rest of the work, which must be forked at once with the request's context.
 */
export const dispatchNow = (
  dispatcher: Dispatcher,
  route: Route,
  request: Request,
  parent: Tracer.AnySpan | undefined
): string | Effect.Effect<Answer> => {
  const startedAt = route.metrics.onStart()
  const work = begin(dispatcher, route, request, noItems)
  if (!Eager.isDone(work)) return complete(work, dispatcher, route, request, parent, startedAt)
  route.metrics.onEnd(startedAt)
  return work.value
}
