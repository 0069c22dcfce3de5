// Each use of Effect's private parts does nothing where its part is gone, so only these tests would show that.
import { expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, GlobalValue, Layer } from "effect"
import { hasChild, layersOf, renewRootFibers } from "../../src/Rpc/internal/EffectInternals.js"

it.effect("a fiber's children can be read at once", () =>
  Effect.gen(function* () {
    const parent = yield* Effect.withFiberRuntime(Effect.succeed)
    const [child, daemon] = [yield* Effect.fork(Effect.never), yield* Effect.forkDaemon(Effect.never)]
    yield* Effect.yieldNow()
    expect([hasChild(parent, child), hasChild(parent, daemon)]).toEqual([true, false])
    yield* Fiber.interrupt(daemon)
  }))

it.scoped("the layers of a build can be listed", () =>
  Effect.gen(function* () {
    const Answer = Context.GenericTag<number>("Answer")
    const memoMap = yield* Layer.makeMemoMap
    yield* Layer.buildWithMemoMap(Layer.scoped(Answer, Effect.succeed(42)), memoMap, yield* Effect.scope)
    const [[acquire]] = yield* layersOf(memoMap)
    expect(Context.get((yield* acquire)[1], Answer)).toBe(42)
  }))

it.effect("the set of root fibers is replaced, and goes on tracking them", () =>
  Effect.gen(function* () {
    const scope = GlobalValue.globalValue(Symbol.for("effect/FiberScope/Global"), () => undefined)
    const [before, fiber] = [scope.roots, Effect.runFork(Effect.never)]
    for (let count = 0; count < before.size + 100; count++) renewRootFibers()
    expect([scope.roots === before, (yield* Fiber.roots).includes(fiber)]).toEqual([false, true])
    yield* Fiber.interrupt(fiber)
    expect(yield* Fiber.roots).not.toContain(fiber)
  }))
