/** The authentication data, deadline and properties that a fiber adds to each of its calls and notifications. */
import * as Fiber from "effect/Fiber"
import * as FiberRef from "effect/FiberRef"
import * as Option from "effect/Option"
import * as RuntimeFlags from "effect/RuntimeFlags"
import type { UserProperties } from "../../Bus/Driver.js"
import { endsWithHandler, type Fork } from "./DeadlineInheritance.js"

export interface Deadline {
  /** Milliseconds; infinite once the request is ending, for its finalizers. */
  remaining(): number
}

/** Who has checked that authentication data belongs to its sender. */
export type VouchedBy = "router" | "gateway"

export interface CallContext {
  readonly auth?: string | undefined
  /** It applies to this `auth` alone, so code that replaces `auth` must clear it. */
  readonly vouchedBy?: VouchedBy | undefined
  /** Whether `auth` comes from `Client.withAuth`, and not from the request that is being served. */
  readonly isAuthExplicit?: boolean | undefined
  /** The id of the remote client on whose behalf this runs. */
  readonly callerId?: string | undefined
  readonly deadline?: Deadline | undefined
  /** How this fiber descends from the handler's. It is tracked only while there is a deadline. */
  readonly fork?: Fork | undefined
  /** From `Client.withProperties`, and not checked yet. */
  readonly properties?: UserProperties | undefined
}

const withoutDeadline = (context: CallContext): CallContext => ({ ...context, deadline: undefined, fork: undefined })

/** The context of a new fiber. In `Effect.all`, a sibling may fork the new fiber, from their parent's context. */
const forked = (context: CallContext): CallContext => {
  if (context.deadline === undefined) return context
  const forker = Option.getOrUndefined(Fiber.getCurrentFiber())
  if (forker === undefined || context.deadline.remaining() === Infinity) return withoutDeadline(context)
  const own = forker.getFiberRef(current)
  if (own === context) {
    return { ...context, fork: { parent: forker, parentFork: context.fork, isConcurrentTask: false } }
  }
  const isSibling = own.deadline === context.deadline && own.fork !== undefined && own.fork.parentFork === context.fork
  return isSibling ? { ...context, fork: { ...own.fork, isConcurrentTask: true } } : withoutDeadline(context)
}

/** A joined fiber never passes its value to the joiner, which may be serving someone else. */
export const current: FiberRef.FiberRef<CallContext> = FiberRef.unsafeMake<CallContext>({}, {
  fork: forked,
  join: (joiner) => joiner
})

/**
 * The context for a call from the running fiber. A deadline works by interruption, so it does not apply to code that is
 * not interrupted: a finalizer, which must be able to release a remote lock, or a fiber that outlives its request.
 */
export const under = (context: CallContext, flags: RuntimeFlags.RuntimeFlags): CallContext => {
  if (context.deadline === undefined) return context
  const isBound = RuntimeFlags.interruptible(flags)
    && Option.exists(Fiber.getCurrentFiber(), (fiber) => endsWithHandler(fiber, context.fork))
  return isBound ? context : withoutDeadline(context)
}
