// Each use of Effect's private parts is harmless where its part is gone, so only these tests would show that.
import { expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, FiberId, GlobalValue, Layer, Scope } from "effect"
import { closeIfEmpty, hasChild, layersOf, makeScope, renewRootFibers } from "../../src/Rpc/internal/EffectInternals.js"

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

it("a scope is made without a fiber, and is a new one each time", () => {
  const before = FiberId.unsafeMake().id
  expect(makeScope()).not.toBe(makeScope())
  expect(FiberId.unsafeMake().id).toBe(before + 1)
})

it.effect("only a scope with no finalizers is closed at once, and it then acts as Effect's own closed scope", () =>
  Effect.gen(function* () {
    const exits = []
    const finalizer = (exit) => Effect.sync(() => exits.push(exit))
    const [empty, used, forkedInto] = [makeScope(), makeScope(), makeScope()]
    yield* Scope.addFinalizerExit(used, finalizer)
    const fiber = yield* Effect.forkIn(Effect.never, forkedInto)
    expect([empty, used, forkedInto].map(closeIfEmpty)).toEqual([true, false, false])
    expect(exits).toEqual([])
    yield* Scope.addFinalizerExit(empty, finalizer)
    yield* Scope.close(used, Exit.fail("late"))
    expect(exits).toEqual([Exit.void, Exit.fail("late")])
    expect(Exit.isInterrupted(yield* Fiber.await(yield* Effect.forkIn(Effect.never, empty)))).toBe(true)
    yield* Fiber.interrupt(fiber)
  }))
