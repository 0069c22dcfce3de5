/** From a parsed request to its answer: context, span, metrics, authorization and middleware. It knows no transport. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberRef from "effect/FiberRef"
import * as FiberRefs from "effect/FiberRefs"
import * as Scope from "effect/Scope"
import type * as Tracer from "effect/Tracer"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import type { Check } from "../Authorization.js"
import { type Answer, crashed, explain, type Failure, messageOf } from "./ErrorResponse.js"
import type { Emit, HandlerTable, Route } from "./HandlerTable.js"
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

const authorizeAndRun = (
  { authorize, middleware }: Dispatcher,
  route: Route,
  request: Request,
  emit: Emit
): Effect.Effect<string, unknown> =>
  Effect.flatMap(Effect.suspend(() => authorize(request)), (identity) => {
    const handled = Effect.suspend(() => route.run(request, emit))
    const next = middleware === undefined ? handled : middleware(handled, request)
    return identity === undefined ? next : Effect.provide(next, identity)
  })

const withTraceId = <A>(effect: Effect.Effect<A>, span: Tracer.AnySpan): Effect.Effect<A> =>
  Effect.annotateLogs(effect, "trace_id", span.traceId)

/** Carries a failure out through a span, which it marks as failed. */
class SpanFailure extends Error {
  constructor(readonly failure: Failure) {
    super(messageOf(failure))
    this.name = failure.tag
  }
}

const inSpan = (answer: Effect.Effect<Answer>, name: string, options: Tracer.SpanOptions): Effect.Effect<Answer> =>
  Effect.flatMap(Effect.orDie(Effect.currentSpan), (span) => withTraceId(answer, span)).pipe(
    Effect.tap((answer) => typeof answer === "string" ? Effect.void : Effect.fail(new SpanFailure(answer))),
    Effect.withSpan(name, options),
    Effect.catchAll(({ failure }) => Effect.succeed(failure))
  )

const traced = (
  answer: Effect.Effect<Answer>,
  { routes }: Dispatcher,
  route: Route,
  request: Request,
  parent: Tracer.AnySpan | undefined
): Effect.Effect<Answer> =>
  Effect.tracerWith((tracer) => {
    if (!Tracing.isInstalled(tracer)) {
      return parent === undefined ? answer : withTraceId(Effect.withParentSpan(answer, parent), parent)
    }
    const kind = request.kind === "call" || request.kind === "stream" ? "server" : "consumer"
    return inSpan(answer, route.name, { ...Tracing.spanOptions(kind, routes.service.name, route.name), parent })
  })

/** For the rest of the fiber's life, which takes far fewer steps than `Effect.locally` and `Scope.extend`. */
const enter = (context: RequestContext, scope: Scope.Scope): Effect.Effect<void> =>
  Effect.updateFiberRefs((fiberId, refs) => {
    const services = Context.add(FiberRefs.getOrDefault(refs, FiberRef.currentContext), Scope.Scope, scope)
    return FiberRefs.updateManyAs(refs, {
      entries: [[CallContext.current, [[fiberId, context]]], [FiberRef.currentContext, [[fiberId, services]]]]
    })
  })

/** Ends with an answer, or interrupted. It leaves the request's context on its fiber, which must serve no one else. */
export const dispatch = (
  dispatcher: Dispatcher,
  route: Route,
  context: RequestContext,
  parent: Tracer.AnySpan | undefined,
  emit: Emit
): Effect.Effect<Answer> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(Scope.make(), (scope) => {
      const { request } = context
      const startedAt = route.metrics.onStart()
      const handled = Effect.matchCauseEffect(restore(authorizeAndRun(dispatcher, route, request, emit)), {
        // A closed scope keeps its exit, which must not keep the result alive for as long as the fiber.
        onSuccess: (result) => Effect.flatMap(Scope.close(scope, Exit.void), () => restore(Exit.succeed(result))),
        onFailure: (cause) => Effect.ensuring(Effect.failCause(cause), Scope.close(scope, Exit.failCause(cause)))
      })
      // Only an interruption skips `explain`. A finalizer may have died during it.
      const answered = Effect.catchAllCause(handled, (cause) =>
        Effect.onInterrupt(restore(explain(route, request, cause, dispatcher.debug)), () =>
          Cause.isDie(cause) ? crashed(request, cause, false) : Effect.void))
      const end = (error: string | undefined): void => {
        route.metrics.onEnd(startedAt)
        if (error !== undefined) route.metrics.onError(error)
      }
      const ended = Effect.matchCauseEffect(traced(answered, dispatcher, route, request, parent), {
        onSuccess: (answer) => (end(typeof answer === "string" ? undefined : answer.tag), Effect.succeed(answer)),
        onFailure: (cause) => (end("Interrupted"), Effect.failCause(cause))
      })
      return Effect.flatMap(enter(context, dispatcher.scope ?? scope), () => ended)
    })
  )
