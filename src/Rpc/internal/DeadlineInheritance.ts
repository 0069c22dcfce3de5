/** Tells the fibers that end with a request's handler, and so share its deadline, from those that may outlive it. */
import { type AnyFiber, hasChild } from "./EffectInternals.js"

/** How a fiber descends from a handler's own, which has no `Fork`. */
export interface Fork {
  readonly parent: AnyFiber
  readonly parentFork: Fork | undefined
  /** `Effect.all` and the like keep their fibers out of the parent's children, and interrupt them themselves. */
  readonly isConcurrentTask: boolean
}

/** What a concurrent task forks becomes the child of a fiber further up. */
const isChild = (fiber: AnyFiber, fork: Fork | undefined): boolean =>
  fork !== undefined && (hasChild(fork.parent, fiber) || isChild(fiber, fork.parentFork))

export const endsWithHandler = (fiber: AnyFiber, fork: Fork | undefined): boolean =>
  fork === undefined
  || ((fork.isConcurrentTask || isChild(fiber, fork)) && endsWithHandler(fork.parent, fork.parentFork))
