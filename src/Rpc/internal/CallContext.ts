/** What a fiber's calls and notifications carry without being told to. */
import * as Fiber from "effect/Fiber"
import * as FiberRef from "effect/FiberRef"
import * as Option from "effect/Option"
import * as RuntimeFlags from "effect/RuntimeFlags"
import type { UserProperties } from "../../Bus/Mqtt/Packet/Publish.js"
import { endsWithHandler, type Fork } from "./DeadlineInheritance.js"

export interface Deadline {
  /** Milliseconds; infinite once the request is ending, for its finalizers. */
  remaining(): number
}

/** Who has checked that authentication data belongs to its sender. */
export type Voucher = "router" | "gateway"

export interface CallContext {
  readonly auth?: string | undefined
  /** It holds for this `auth` alone, so whatever replaces that clears this. */
  readonly vouchedBy?: Voucher | undefined
  /** Whether `auth` comes from `Client.withAuth`, and not from the request that is being served. */
  readonly isAuthStated?: boolean | undefined
  /** The id of the remote client on whose behalf this runs. */
  readonly callerId?: string | undefined
  readonly deadline?: Deadline | undefined
  /** Kept for as long as there is a deadline. */
  readonly fork?: Fork | undefined
  /** From `Client.withProperties`, and not checked yet. */
  readonly properties?: UserProperties | undefined
}

const withoutDeadline = (ambient: CallContext): CallContext => ({ ...ambient, deadline: undefined, fork: undefined })

/** What a new fiber starts with. `Effect.all` has a sibling of the new fiber fork it from their parent's value. */
const forked = (ambient: CallContext): CallContext => {
  if (ambient.deadline === undefined) return ambient
  const forker = Option.getOrUndefined(Fiber.getCurrentFiber())
  if (forker === undefined || ambient.deadline.remaining() === Infinity) return withoutDeadline(ambient)
  const own = forker.getFiberRef(current)
  if (own === ambient) {
    return { ...ambient, fork: { parent: forker, parentFork: ambient.fork, isConcurrentTask: false } }
  }
  const isSibling = own.deadline === ambient.deadline && own.fork !== undefined && own.fork.parentFork === ambient.fork
  return isSibling ? { ...ambient, fork: { ...own.fork, isConcurrentTask: true } } : withoutDeadline(ambient)
}

/** A joined fiber never passes its value to the joiner, which may be serving someone else. */
export const current: FiberRef.FiberRef<CallContext> = FiberRef.unsafeMake<CallContext>({}, {
  fork: forked,
  join: (joiner) => joiner
})

/**
 * What holds for the running fiber. A deadline is an interruption, so it spares what that spares: a finalizer, which
 * must be able to release a remote lock, and a fiber that outlives its request.
 */
export const under = (ambient: CallContext, flags: RuntimeFlags.RuntimeFlags): CallContext => {
  if (ambient.deadline === undefined) return ambient
  const isBound = RuntimeFlags.interruptible(flags)
    && Option.exists(Fiber.getCurrentFiber(), (fiber) => endsWithHandler(fiber, ambient.fork))
  return isBound ? ambient : withoutDeadline(ambient)
}
