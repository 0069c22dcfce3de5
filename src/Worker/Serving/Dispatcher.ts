/** From a parsed request to its answer: fiber, scope, span, metrics, authorization and middleware, on any transport. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import type * as Tracer from "effect/Tracer"
import * as Eager from "../../Rpc/internal/Eager.js"
import { closeIfEmpty, makeScope } from "../../Rpc/internal/EffectInternals.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import type { Check } from "../Authorization.js"
import { type Answer, crashed, errorTagOf, explain } from "./ErrorResponse.js"
import type { HandlerFibers } from "./HandlerFibers.js"
import type { Emit, HandlerTable, Route } from "./HandlerTable.js"
import type { Request, RequestContext } from "./Request.js"
import * as RequestSpan from "./RequestSpan.js"

/** Middleware with its types erased: the layer's signature has checked them. */
export type Middleware = (next: Effect.Effect<string, unknown>, request: Request) => Effect.Effect<string, unknown>

export interface Dispatcher {
  readonly routes: HandlerTable
  readonly fibers: HandlerFibers
  readonly authorize: Check<Context.Context<never> | undefined>
  readonly middleware: Middleware | undefined
  /** Whether callers get the details of a crash. */
  readonly debug: boolean
  /** For all requests, in place of one for each. */
  readonly scope?: Scope.Scope | undefined
}

/** Where a request's results go. */
export interface Output {
  readonly emit: Emit
  /** The last step on the request's fiber, after its metrics and its span. It may replace the answer. */
  readonly finish?: (answer: Answer) => Answer
}

const authorizeAndRun = (
  { authorize, fibers, middleware }: Dispatcher,
  route: Route,
  request: Request,
  emit: Emit
): Effect.Effect<string, unknown> =>
  Effect.suspend(() =>
    Eager.flatMap(authorize(request), (identity) => {
      const next = (): Effect.Effect<string, unknown> =>
        middleware ? middleware(Effect.suspend(() => route.run(request, emit)), request) : route.run(request, emit)
      if (identity === undefined) return next()
      return Effect.flatMap(Effect.updateFiberRefs((_, refs) => fibers.provide(refs, identity)), next)
    })
  )

/** Closes the scope, and turns any cause but an interruption into an answer. It runs uninterruptibly. */
const settle = (
  handled: Effect.Effect<string, unknown>,
  scope: Scope.CloseableScope,
  explained: (cause: Cause.Cause<unknown>) => Effect.Effect<Answer>
): Effect.Effect<Answer> =>
  Effect.matchCauseEffect(Effect.interruptible(handled), {
    onSuccess: (result) => {
      if (closeIfEmpty(scope)) return Effect.succeed(result)
      // A closed scope keeps its exit, which must not keep the result alive for as long as the fiber.
      const closed = Effect.zipRight(Scope.close(scope, Exit.void), Effect.interruptible(Effect.succeed(result)))
      return Effect.catchAllCause(closed, explained)
    },
    onFailure: (cause) => {
      const exit = Exit.failCause(cause)
      return Effect.catchAllCause(Effect.ensuring(exit, Scope.close(scope, exit)), explained)
    }
  })

const traced = (
  answer: Effect.Effect<Answer>,
  { fibers, routes }: Dispatcher,
  route: Route,
  request: Request,
  parent: Tracer.AnySpan | undefined
): Effect.Effect<Answer> => {
  if (!fibers.isTraced) return parent === undefined ? answer : RequestSpan.under(fibers, parent, answer)
  const kind = request.kind === "call" || request.kind === "stream" ? "server" : "consumer"
  const options = Tracing.spanOptions(kind, routes.service.name, route.name, parent)
  return RequestSpan.inNew(fibers, route.name, options, answer)
}

/** Starts a request. Its fiber ends with an answer, or interrupted. */
export const dispatch = (
  dispatcher: Dispatcher,
  route: Route,
  context: RequestContext,
  parent: Tracer.AnySpan | undefined,
  { emit, finish }: Output
): Fiber.RuntimeFiber<Answer> => {
  const { request } = context
  const scope = makeScope()
  const startedAt = route.metrics.onStart()
  // Only an interruption skips `explain`. A finalizer may have died during it.
  const answered = settle(authorizeAndRun(dispatcher, route, request, emit), scope, (cause) =>
    Effect.onInterrupt(Effect.interruptible(explain(route, request, cause, dispatcher.debug)), () =>
      Cause.isDie(cause) ? crashed(request, cause, false) : Effect.void))
  const ended = Eager.tapExit(
    traced(answered, dispatcher, route, request, parent),
    (exit) => route.metrics.onEnd(startedAt, errorTagOf(exit))
  )
  return dispatcher.fibers.fork(finish ? Effect.map(ended, finish) : ended, context, dispatcher.scope ?? scope)
}
