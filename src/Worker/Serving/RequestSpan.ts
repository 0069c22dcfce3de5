/** Puts a request's fiber under a span: its own where a tracer is installed, and otherwise its caller's. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as FiberRefs from "effect/FiberRefs"
import * as HashMap from "effect/HashMap"
import * as Tracer from "effect/Tracer"
import { type Answer, type Failure, messageOf } from "./ErrorResponse.js"
import type { HandlerFibers } from "./HandlerFibers.js"

/** For the rest of the fiber's life, which takes far fewer steps than `withParentSpan` and `annotateLogs`. */
export const under = (
  fibers: HandlerFibers,
  span: Tracer.AnySpan,
  answer: Effect.Effect<Answer>
): Effect.Effect<Answer> => {
  const enter = Effect.updateFiberRefs((fiberId, refs) => {
    const fiberRef = FiberRef.currentLogAnnotations
    const value = HashMap.set(FiberRefs.getOrDefault(refs, fiberRef), "trace_id", span.traceId)
    return fibers.provide(FiberRefs.updateAs(refs, { fiberId, fiberRef, value }), Context.make(Tracer.ParentSpan, span))
  })
  return Effect.flatMap(enter, () => answer)
}

/** Carries a failure out through a span, which it marks as failed. */
class SpanFailure extends Error {
  constructor(readonly failure: Failure) {
    super(messageOf(failure))
    this.name = failure.tag
  }
}

const failing = (answer: Answer): Effect.Effect<string, SpanFailure> =>
  typeof answer === "string" ? Effect.succeed(answer) : Effect.fail(new SpanFailure(answer))

export const inNew = (
  fibers: HandlerFibers,
  name: string,
  options: Tracer.SpanOptions,
  answer: Effect.Effect<Answer>
): Effect.Effect<Answer> =>
  Effect.catchAll(
    Effect.useSpan(name, options, (span) => Effect.flatMap(under(fibers, span, answer), failing)),
    ({ failure }) => Effect.succeed(failure)
  )
