/**
 * Shares a map between processes. Each holds a full copy: reads are local, and writes reach the others over the bus.
 *
 * Use it for small data that is read often, such as feature flags. It has no transactions or locks, and a read may be a
 * moment out of date, so keep counters and anything that must be exact in a database. Start with `SharedCache.make`.
 */
declare module "./SharedCache.js" {}

import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { NoInfer } from "effect/Types"
import type { BusError } from "../Bus/BusError.js"
import type { BusOptions } from "../Bus/BusOptions.js"
import type { Bus } from "../Bus/BusService.js"
import { textSize } from "../Bus/internal/Bytes.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import { quote } from "../Bus/internal/SafeText.js"
import { StreamBuffer } from "../Bus/internal/StreamBuffer.js"
import * as Codec from "../Rpc/Codec/Codec.js"
import { stringify } from "../Rpc/Codec/RpcMessage.js"
import { CacheError } from "./Cache/CacheError.js"
import * as Replica from "./Cache/Replica.js"
import * as OtherBuses from "./internal/OtherBuses.js"

export { CacheError } from "./Cache/CacheError.js"

/** One change to a key, as a cache's `changes` stream gives it: a write or a deletion by any member, or an expiry. */
export interface Change<A> {
  /** The key that changed. */
  readonly key: string
  /** The new value. `None` after a deletion or an expiry, or if the value does not fit the schema. */
  readonly value: Option.Option<A>
  /** The value before the change. `None` if there was none that fits the schema. */
  readonly previous: Option.Option<A>
}

/**
 * This process's copy of a shared cache, from `SharedCache.make`. Use it as a map with string keys. An entry that does
 * not fit the schema reads as absent, but is kept and passed on to other members.
 */
export interface SharedCache<A> {
  /** Reads a key from the local copy. `None` if it is absent or has expired. */
  get(key: string): Effect.Effect<Option.Option<A>>
  /**
   * Writes a key here at once, and sends it to the other members without waiting for them. It fails if the value does
   * not fit the schema, encodes to `null`, or is too large for one message.
   */
  set(key: string, value: A): Effect.Effect<void, CacheError>
  /** Removes a key here at once, and tells the other members without waiting for them. */
  delete(key: string): Effect.Effect<void>
  /** Restarts the entry's `maxAge`, without changing its value. */
  touch(key: string): Effect.Effect<void>
  /** All the entries at this moment. Later writes do not change the map that it gives. */
  readonly entries: Effect.Effect<ReadonlyMap<string, A>>
  /**
   * Subscribes to every change from now until the scope ends, whichever member makes it. The stream fails as `Full` if
   * its reader falls 10,000 changes or 64 MiB behind.
   */
  readonly changes: Effect.Effect<Stream.Stream<Change<A>, BusError>, never, Scope.Scope>
}

/**
 * The options of `SharedCache.make`, for expiry, conflicts and saving. Give all the members of a cache the same
 * `maxAge` and `resolve`.
 */
export interface Options<A> {
  /** How long an entry lasts after its last `set` or `touch`. Default: for ever. */
  readonly maxAge?: Duration.DurationInput | undefined
  /**
   * Merges two conflicting writes to a key. It runs only if each member made the same number of writes to that key
   * without receiving the other's; otherwise one write replaces the other. For members to agree, its result must not
   * depend on order or repetition, as with a union or a maximum. Default: the later write wins.
   */
  readonly resolve?: ((earlier: A, later: A, key: string) => A) | undefined
  /** A file to load the cache from, and to save it to every 30 seconds and on closing. */
  readonly file?: string | undefined
  /** Other buses of the same role that the cache also spans. In a pool, the default is those of `bus.config.json`. */
  readonly buses?: ReadonlyArray<BusOptions> | undefined
}

const invalid = (message: string): CacheError => new CacheError({ reason: "Invalid", message })

const OPTION_RULES: Readonly<Record<keyof Options<unknown>, OptionCheck.Rule>> = {
  maxAge: OptionCheck.duration,
  resolve: OptionCheck.ofType("function"),
  file: ["a path", (value) => typeof value === "string" && value !== ""],
  buses: OtherBuses.listRule
}

const logMissingDump = (name: string, why: Replica.MissingDump): Effect.Effect<void> => {
  const lacks = `The shared cache ${name} may lack entries`
  const perl = "Perl's members on a single bus send none, and their entries arrive only as they are written."
  if (why === "timed out") return Effect.logWarning(`${lacks}: no member answered its request for a dump. ${perl}`)
  if (why === "perl writer") return Effect.logWarning(`${lacks}: it has a Perl member, and no dump from one. ${perl}`)
  return Effect.logInfo(`${lacks}, unless it has no other member: none offers a dump. ${perl}`)
}

type JsonChange = readonly [key: string, value: string | undefined, previous: string | undefined]

/**
 * Joins the cache of that name until the scope ends, and succeeds once it has what the other members hold.
 *
 * Call it once, when a worker starts, and not in each handler. The data lasts while any member is running, or longer
 * with a `file`. A name has up to 100 letters, digits, `_` and `-`, and the schema must be synchronous.
 *
 * @example
 * ```ts
 * import { Effect, Option, Schema } from "effect"
 * import { Method, Service, SharedCache, Worker } from "effect-beekeeper"
 *
 * const Flags = Service.make("flags", {
 *   isOn: Method.call({ params: Schema.String, result: Schema.Boolean }),
 *   turnOn: Method.call({ params: Schema.String })
 * })
 *
 * const FlagsLive = Worker.layer(Flags, Effect.gen(function* () {
 *   const flags = yield* SharedCache.make("flags", Schema.Boolean, { maxAge: "1 day" })
 *   return {
 *     isOn: (name: string) => Effect.map(flags.get(name), Option.getOrElse(() => false)),
 *     turnOn: (name: string) => Effect.orDie(flags.set(name, true))
 *   }
 * }))
 * ```
 */
export const make = <A, I>(
  name: string,
  schema: Schema.Schema<A, I>,
  options: Options<NoInfer<A>> = {}
): Effect.Effect<SharedCache<A>, BusError | CacheError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const problem = typeof name === "string" ? OptionCheck.problem(options, OPTION_RULES) : "its name is not a string"
    if (problem !== undefined) return yield* invalid(`Cannot make the cache ${quote(String(name))}: ${problem}`)
    if (!/^[\w-]{1,100}$/.test(name)) {
      return yield* invalid(
        `The cache name ${quote(name)} is not valid: expected up to 100 letters, digits, "_" and "-"`
      )
    }
    if (name === "workers" || name === "router")
      return yield* invalid(`The cache name "${name}" is a built-in service's`)
    const { buses, file, resolve } = options
    const maxAge = Duration.toSeconds(options.maxAge ?? Infinity)
    if (maxAge <= 0) return yield* invalid(`The maxAge of the cache ${name} must be a duration above zero`)

    // Values are held as JSON text, so a member with an older schema passes on what it cannot read.
    const codec = Codec.makeSync(schema.ast)
    const decode = (text: string | undefined): Option.Option<A> =>
      text === undefined ? Option.none() : codec.parse(text) as Option.Option<A>
    const encode = (value: A): Either.Either<string, CacheError> =>
      codec.print(value).pipe(
        Either.filterOrLeft((text) => text !== "null", () => "null stands for a deletion"),
        Either.mapLeft((why) => invalid(`The cache ${name} cannot take the value: ${why}`))
      )

    const readers = new Set<StreamBuffer<JsonChange>>()
    const replica = yield* Replica.make<string>({
      name,
      buses,
      file,
      maxAge: maxAge === Infinity ? undefined : maxAge,
      parse: stringify,
      print: (text) => text,
      onMissingDump: (why) => logMissingDump(name, why),
      resolve: resolve && ((earlier, later, key) =>
        Option.match(Option.all([decode(earlier), decode(later)]), {
          onNone: () => later,
          onSome: (both) => Either.getOrThrow(encode(resolve(...both, key)))
        })),
      onChange: (key, value, previous) => {
        for (const reader of readers)
          reader.offer([key, value, previous], (value?.length ?? 0) + (previous?.length ?? 0))
      }
    })
    yield* Effect.addFinalizer(() => Effect.sync(() => readers.forEach((reader) => reader.end())))

    return {
      get: (key) => Effect.sync(() => decode(replica.get(key))),
      set: (key, value) =>
        Effect.flatMap(Effect.suspend(() => encode(value)), (text) => {
          if (typeof key !== "string") return invalid(`A key of the cache ${name} must be a string`)
          const size = textSize(stringify(key)) + textSize(text)
          if (size <= replica.maxEntrySize()) return Effect.sync(() => replica.set(key, text))
          const message = `The entry is too large for the cache ${name}: ${size} bytes, over ${replica.maxEntrySize()}`
          return new CacheError({ reason: "TooLarge", message })
        }),
      delete: (key) => Effect.sync(() => replica.delete(String(key))),
      touch: (key) => Effect.sync(() => replica.touch(key)),
      entries: Effect.sync(() =>
        new Map(
          [...replica].flatMap(([key, text]) => Option.toArray(decode(text)).map((value) => [key, value] as const))
        )
      ),
      changes: Effect.acquireRelease(
        Effect.tap(Effect.sync(() => new StreamBuffer<JsonChange>()), (reader) => void readers.add(reader)),
        (reader) => Effect.sync(() => void (readers.delete(reader), reader.end()))
      ).pipe(
        Effect.map((reader) =>
          reader.stream(([key, value, previous]) => ({ key, value: decode(value), previous: decode(previous) })).pipe(
            Stream.filter(({ previous, value }) => Option.isSome(value) || Option.isSome(previous))
          )
        )
      )
    }
  })
