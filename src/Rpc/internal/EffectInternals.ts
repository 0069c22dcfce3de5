/** All that this package uses of Effect's private parts. Each use is harmless where its part is missing. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { globalValue } from "effect/GlobalValue"
import type * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as SynchronizedRef from "effect/SynchronizedRef"
import { isDueForCopy } from "../../Bus/internal/InFlightMap.js"

export type AnyFiber = Fiber.RuntimeFiber<unknown, unknown>

/** `fiber.children` is the same set, but it is a copy, and is only available asynchronously. */
export const hasChild = (parent: AnyFiber, child: AnyFiber): boolean =>
  (parent as AnyFiber & { getChildren?(): ReadonlySet<AnyFiber> }).getChildren?.().has(child) === true

/** How a build shares one of its layers: the first part waits for it and counts a user, and the second undoes that. */
export type MemoizedLayer = readonly [
  acquire: Effect.Effect<readonly [unknown, unknown], unknown>,
  release: Scope.Scope.Finalizer
]

export const layersOf = (memoMap: Layer.MemoMap): Effect.Effect<Array<MemoizedLayer>> => {
  const { ref } = memoMap as { readonly ref?: SynchronizedRef.SynchronizedRef<ReadonlyMap<unknown, MemoizedLayer>> }
  return ref === undefined ? Effect.succeed([]) : Effect.map(SynchronizedRef.get(ref), (all) => [...all.values()])
}

const GLOBAL_SCOPE = Symbol.for("effect/FiberScope/Global")

let forks = 0

/** Call it with each `runFork` of a request. Effect's set of root fibers has the fault that `InFlightMap` avoids. */
export const renewRootFibers = (): void => {
  const globalScope = globalValue(GLOBAL_SCOPE, (): { roots?: Set<AnyFiber> } => ({}))
  if (globalScope.roots === undefined || !isDueForCopy(++forks, globalScope.roots.size)) return
  globalScope.roots = new Set(globalScope.roots)
  forks = 0
}

/** `Scope.make`, with no fiber to run it. */
export const makeScope: () => Scope.CloseableScope = (() => {
  const making = Scope.make()
  const { _op, effect_instruction_i0: make } = making as { _op?: string, effect_instruction_i0?: typeof makeScope }
  return _op === "Sync" && make !== undefined ? make : () => Effect.runSync(making)
})()

const CLOSED = { _tag: "Closed", exit: Exit.void }

/** `Scope.close` with no fiber to run it, for a scope that has no finalizers. Returns whether it has closed it. */
export const closeIfEmpty = (scope: Scope.CloseableScope): boolean => {
  const parts = scope as { state?: { readonly _tag: string, readonly finalizers?: ReadonlyMap<unknown, unknown> } }
  if (parts.state?.finalizers?.size !== 0) return false
  parts.state = CLOSED
  return true
}
