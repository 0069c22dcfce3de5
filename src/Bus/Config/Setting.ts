/** Each key of a config file is declared once, with its type, default and help. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { dirname, resolve } from "node:path"
import type { ConfigFileError } from "./ConfigFileError.js"
import * as DidYouMean from "./DidYouMean.js"
import * as Json from "./RelaxedJson.js"

export type Reader<A> = (value: Json.Value) => Effect.Effect<A, ConfigFileError>

export interface Setting<A> {
  readonly read: Reader<A>
  readonly help: string
  readonly default?: A
  readonly required?: true
  /** For a secret that cannot be `Redacted`, since it goes to a worker as JSON. */
  readonly isSecret?: true
  /** Older spellings. */
  readonly aliases?: ReadonlyArray<string>
}

export type Table = Readonly<Record<string, Setting<unknown>>>

export type Values<T extends Table> = {
  readonly [K in keyof T]:
    | Effect.Effect.Success<ReturnType<T[K]["read"]>>
    | (T[K] extends { default: unknown } | { required: true } ? never : undefined);
}

export const of = <A, I>(schema: Schema.Schema<A, I>, what: string): Reader<A> => (value) =>
  Effect.flatMap(
    Json.data(value),
    (data) => Effect.mapError(Schema.decodeUnknown(schema)(data), () => Json.expected(value, what))
  )

// Perl does not tell numbers from strings, and what comes from the environment is always a string.
const Text = Schema.Union(
  Schema.String,
  Schema.transform(Schema.Number, Schema.String, { decode: String, encode: Number })
)
const Numeric = Schema.Union(
  Schema.Number,
  Schema.compose(Schema.String.pipe(Schema.pattern(/^\s*\d+(\.\d+)?\s*$/)), Schema.NumberFromString)
)
const Flag = Schema.transform(Schema.Literal(true, 1, "1", "true", false, 0, "0", "false"), Schema.Boolean, {
  decode: (flag) => ["1", "true"].includes(String(flag)),
  encode: (flag) => flag
})

export const text: Reader<string> = of(Text, "text")
export const flag: Reader<boolean> = of(Flag, "true or false")
export const secret: Reader<Redacted.Redacted> = (value) => Effect.map(text(value), Redacted.make)

export const matching = (pattern: RegExp, what: string): Reader<string> => of(Text.pipe(Schema.pattern(pattern)), what)

/** Ids end up in topics and file names. */
export const ID = /^[\w-]{1,100}$/

export const id: Reader<string> = matching(ID, "a name of up to 100 letters, digits, _ and -")

/** To listen on. Node would read an empty one as every interface. */
export const address: Reader<string> = matching(/^[\w.:%-]+$/, "an address or a host name")

export const integer = (min: number, max: number): Reader<number> =>
  of(Numeric.pipe(Schema.int(), Schema.between(min, max)), `a whole number from ${min} to ${max}`)

export const number = (min: number, max: number): Reader<number> =>
  of(Numeric.pipe(Schema.between(min, max)), `a number from ${min} to ${max}`)

export const seconds = (min: number): Reader<number> =>
  of(Numeric.pipe(Schema.between(min, 86_400)), `a number of seconds from ${min} to 86400`)

export const oneOf = <const A extends string>(...choices: ReadonlyArray<A>): Reader<A> =>
  of(Schema.Literal(...choices), `one of ${choices.join(", ")}`)

/** Relative to the config file. */
export const path: Reader<string> = (value) =>
  Effect.map(matching(/^[^\0]+$/, "a path")(value), (found) => resolve(dirname(value.source.file), found))

/** A list, or one item alone. */
export const list = <A>(read: Reader<A>): Reader<ReadonlyArray<A>> => (value) =>
  Effect.forEach(Json.items(value), read)

export const nonEmptyList = <A>(read: Reader<A>): Reader<ReadonlyArray<A>> => (value) =>
  Effect.filterOrFail(list(read)(value), (all) => all.length > 0, () => Json.expected(value, "a list of one or more"))

export const map = <A>(read: Reader<A>): Reader<Record<string, A>> => (value) =>
  Effect.flatMap(Json.members(value), Json.record(read))

export interface Section<T extends Table> {
  readonly values: Values<T>
  /** The settings that the file states, without defaults. */
  readonly given: Partial<Values<T>>
  /** The keys that are not in the table. */
  readonly own: Readonly<Record<string, unknown>>
  /** The position of a setting, or of the section where it is absent. */
  readonly at: (key: keyof T & string) => Json.Value
}

/**
 * An object read by a table of settings. `null` counts as absent. Other keys are `"refused"`, `"skipped"`, or
 * `"kept"` unless they look like a typo for a known one.
 */
export const section = <T extends Table>(table: T, others: "refused" | "kept" | "skipped"): Reader<Section<T>> => {
  const keys = Object.keys(table)
  const spellings = new Map(keys.flatMap((key) => [key, ...table[key]!.aliases ?? []].map((name) => [name, key])))
  return (value) =>
    Effect.gen(function* () {
      const found = new Map<string, Json.Member>()
      const rest: Array<Json.Member> = []
      for (const member of yield* Json.members(value)) {
        const key = spellings.get(member.name)
        const quoted = Json.quoteKey(member.name)
        if (key !== undefined) {
          const earlier = found.get(key)
          if (earlier)
            return yield* Json.error(member.label, `${quoted} and "${earlier.name}" are one setting; keep one`)
          if (member.value.node.type !== "null") found.set(key, member)
        } else if (others !== "skipped") {
          const guess = DidYouMean.nearest(member.name, spellings.keys())
          if (guess === undefined && others === "kept") {
            rest.push(member)
            continue
          }
          const advice = DidYouMean.advice(guess === undefined ? member.name : spellings.get(guess)!, keys)
          const escape = others === "kept" ? " If it is a setting of your own, give it a name less alike." : ""
          return yield* Json.error(member.label, `unknown key ${quoted}; ${advice}${escape}`)
        }
      }
      const given: Record<string, unknown> = {}
      const values: Record<string, unknown> = {}
      for (const [key, setting] of Object.entries(table)) {
        const member = found.get(key)
        if (member) given[key] = yield* setting.read(member.value)
        else if (setting.required) return yield* Json.error(value, `this entry needs the key "${key}"`)
        values[key] = given[key] ?? setting.default
      }
      return {
        // Each key was filled from its own row of the table.
        values: values as Values<T>,
        given: given as Partial<Values<T>>,
        own: yield* Json.record(Json.data)(rest),
        at: (key) => found.get(key)?.value ?? value
      }
    })
}
