/** Which `Scope` a handler gets: one for each request, unless the program has given the layer one of its own. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { layersOf, type MemoizedLayer } from "../../Rpc/internal/EffectInternals.js"

/** False of a layer that is still being built, which cannot have given anything yet. */
const gives = (layer: MemoizedLayer, scope: Scope.Scope): boolean => {
  const output = Effect.gen(function* () {
    const [acquire, release] = layer
    const [, context] = yield* acquire
    yield* release(Exit.void)
    return context
  })
  const exit = Effect.runSyncExit(output)
  // One with the memo map only passes its input on, as a part of each `Layer.provide` does.
  return Exit.isSuccess(exit) && Context.isContext(exit.value) && !exit.value.unsafeMap.has(Layer.CurrentMemoMap.key)
    && Option.contains(Context.getOption(exit.value, Scope.Scope), scope)
}

/**
 * For a layer's construction: the `Scope` that `Layer.provide` has given it. The one of an `Effect.scoped` around the
 * whole build does not count, or handlers would behave one way in tests, which have one, and another in a pool.
 */
export const provided: Effect.Effect<Scope.Scope | undefined> = Effect.gen(function* () {
  const context = yield* Effect.context<never>()
  const scope = Option.getOrUndefined(Context.getOption(context, Scope.Scope))
  if (scope === undefined) return undefined
  // A build begins by adding its memo map, so whatever comes after that key is from a layer.
  const keys = [...context.unsafeMap.keys()]
  if (keys.indexOf(Scope.Scope.key) > keys.indexOf(Layer.CurrentMemoMap.key)) return scope
  const layers = yield* layersOf(Context.get(context, Layer.CurrentMemoMap))
  return layers.some((layer) => gives(layer, scope)) ? scope : undefined
})

/** For all of a worker's requests. It closes with `scope`, or when the worker has drained. */
export const sharedWithin = (scope: Scope.Scope): Effect.Effect<Scope.Scope, never, Scope.Scope> =>
  Effect.acquireRelease(Scope.fork(scope, ExecutionStrategy.sequential), Scope.close)
