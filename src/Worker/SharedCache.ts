/** A map of which every member holds a full copy. Reads are local, and writes reach the others over the bus. */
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

/** One key's change, made here or elsewhere. A deletion and an expiry have no `value`. */
export interface Change<A> {
  readonly key: string
  readonly value: Option.Option<A>
  readonly previous: Option.Option<A>
}

/** A member's copy of a shared cache. An entry that does not fit the schema is kept, and reads as absent. */
export interface SharedCache<A> {
  get(key: string): Effect.Effect<Option.Option<A>>
  /** Takes effect here at once, and never waits for the bus. */
  set(key: string, value: A): Effect.Effect<void, CacheError>
  delete(key: string): Effect.Effect<void>
  /** Starts the entry's `maxAge` anew, without changing it. */
  touch(key: string): Effect.Effect<void>
  /** A snapshot. */
  readonly entries: Effect.Effect<ReadonlyMap<string, A>>
  /** Every change from now until the scope ends. It fails as `Full` where its reader falls 10,000 behind. */
  readonly changes: Effect.Effect<Stream.Stream<Change<A>, BusError>, never, Scope.Scope>
}

/** Settings of a cache. All of its members should have the same `maxAge` and `resolve`. */
export interface Options<A> {
  /** How long an entry lasts after its last `set` or `touch`. Default: for ever. */
  readonly maxAge?: Duration.DurationInput | undefined
  /**
   * Merges two writes of one version: those of members that each made the same number of writes to the key without
   * hearing the other's. Where the numbers differ it does not run, and one write replaces the other. Members agree
   * where its result does not depend on order or repetition, as with a union or a maximum. Default: the later write.
   */
  readonly resolve?: ((earlier: A, later: A, key: string) => A) | undefined
  /** A file to load the cache from, and to save it to every 30 seconds and on closing. */
  readonly file?: string | undefined
  /** The other buses of the role. In a pool, the default is those of `bus.config.json`. */
  readonly buses?: ReadonlyArray<BusOptions> | undefined
}

const invalid = (message: string): CacheError => new CacheError({ reason: "Invalid", message })

const OPTION_RULES: Readonly<Record<keyof Options<unknown>, OptionCheck.Rule>> = {
  maxAge: OptionCheck.duration,
  resolve: OptionCheck.ofType("function"),
  file: ["a path", (value) => typeof value === "string" && value !== ""],
  buses: OtherBuses.listRule
}

const logDoubt = (name: string, doubt: Replica.Doubt): Effect.Effect<void> => {
  const lacks = `The shared cache ${name} may lack entries`
  const perl = "Perl's members on a single bus send none, and their entries arrive only as they are written."
  if (doubt === "nobody") return Effect.logInfo(`${lacks}, unless it has no other member: none offers a dump. ${perl}`)
  if (doubt === "silent") return Effect.logWarning(`${lacks}: no member answered its request for a dump. ${perl}`)
  return Effect.logWarning(`${lacks}: it has a Perl member, and no dump from one. ${perl}`)
}

type Texts = readonly [key: string, value: string | undefined, previous: string | undefined]

/** Joins the cache of that name, until the scope ends. It succeeds once it has what the other members hold. */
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
    const maxAge = Option.match(Duration.decodeUnknown(options.maxAge ?? Infinity), {
      onNone: () => 0,
      onSome: Duration.toSeconds
    })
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

    const readers = new Set<StreamBuffer<Texts>>()
    const replica = yield* Replica.make<string>({
      name,
      buses,
      file,
      maxAge: maxAge === Infinity ? undefined : maxAge,
      parse: stringify,
      print: (text) => text,
      onDoubt: (doubt) => logDoubt(name, doubt),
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
        Effect.tap(Effect.sync(() => new StreamBuffer<Texts>()), (reader) => void readers.add(reader)),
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
