import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Bus, SharedCache } from "../../src/index.js"
import { eventually } from "./basics.js"
import { start } from "./buses.js"

export const numbers = (options?: SharedCache.Options<number>) => SharedCache.make("c", Schema.Number, options)

export const contents = <A>(cache: SharedCache.SharedCache<A>) => Effect.map(cache.entries, Object.fromEntries)

/** Waits until the cache has exactly these entries. */
export const holds = <A>(cache: SharedCache.SharedCache<A>, expected: object) =>
  eventually(Effect.map(contents(cache), (found) => expect(found).toEqual(expected)))

/** Runs an effect on a bus connection of its own. */
export const at = <A, E, R>(url: string, effect: Effect.Effect<A, E, R>) =>
  Effect.flatMap(start(Bus.layer(url)), ({ context }) => Effect.provide(effect, context))

/** Waits until the wall clock has moved on, so that the next write is a later one. */
export const later = Effect.suspend(() => {
  const then = Date.now()
  return eventually(() => Date.now() > then + 1)
})
