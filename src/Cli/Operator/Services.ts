/** `bkpr services` */
import * as Effect from "effect/Effect"
import * as Spelling from "../../Bus/Config/Spelling.js"
import { printable, quote, shorten } from "../../Bus/Text.js"
import { type Methods, methodsOf, servicesOf } from "../../Pool/Services/Discovery.js"
import { isObject } from "../../Rpc/JsonRpc.js"
import * as Names from "../../Rpc/Names.js"
import { CliError, ExitCode } from "../CliError.js"
import { count, paint, print, toJson } from "./Output.js"
import { type BusFlags, PATIENCE, statuses, withBus } from "./Session.js"

interface Listing {
  readonly name: string
  readonly workers: number
  /** Null where no worker describes it, as none of Perl's does. */
  readonly methods: Methods | null
}

const MAX_DEPTH = 3

/** A JSON Schema at a glance, in the manner of a TypeScript type. */
const sketch = (schema: unknown, depth: number = 0): string => {
  if (!isObject(schema) || depth > MAX_DEPTH) return "…"
  const { $ref, anyOf, enum: choices, items, properties, required, type } = schema
  const inner = (each: unknown): string => sketch(each, depth + 1)
  if (typeof $ref === "string") return $ref.slice($ref.lastIndexOf("/") + 1)
  if (Array.isArray(anyOf)) return anyOf.map(inner).join(" | ")
  if (Array.isArray(choices)) return choices.map((choice) => JSON.stringify(choice)).join(" | ")
  if (Array.isArray(items)) return `[${items.map(inner).join(", ")}]`
  if (type === "array") return `Array<${inner(items)}>`
  if (!isObject(properties) || Object.keys(properties).length === 0) return typeof type === "string" ? type : "any"
  const mark = (name: string): string => Array.isArray(required) && required.includes(name) ? "" : "?"
  return `{ ${Object.entries(properties).map(([name, each]) => `${name}${mark(name)}: ${inner(each)}`).join(", ")} }`
}

const linesOf = ({ methods, name, workers }: Listing, inFull: boolean): Array<string> => [
  `${paint("1", printable(name))}  ${count(workers, "worker")}${methods === null ? ", which did not describe it" : ""}`,
  ...(methods ?? []).flatMap(({ description, error, idempotent, kind, name, params, result }) => {
    const brief = (before: string, schema: unknown): string =>
      schema === undefined ? "" : before + shorten(sketch(schema), 200)
    const signature = `${name}(${brief("", params)})${brief(": ", result)}${brief(", fails with ", error)}`
    const schemas = Object.entries(inFull ? { params, result, error } : {}).filter(([, schema]) =>
      schema !== undefined
    )
    return [
      printable(`  ${kind.padEnd(12)}  ${signature}${idempotent ? ", idempotent" : ""}`),
      ...description === undefined ? [] : [paint("2", `${" ".repeat(16)}${printable(description)}`)],
      ...schemas.map(([part, schema]) => `${part}: ${toJson(schema, 2)}`.replace(/^/gm, " ".repeat(16)))
    ]
  })
]

export const run = (flags: BusFlags & { readonly service: string | undefined }): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { json, service } = flags
    const found = yield* statuses({})
    const live = [...new Set(found.flatMap(servicesOf))].filter((name) => !Names.isReserved(name)).sort()
    if (service !== undefined && !live.includes(service)) {
      const advice = live.length === 0 ? "" : `; ${printable(Spelling.advice(service, live))}`
      return yield* new CliError({
        message: `No worker serves ${quote(service)}${advice}`,
        exitCode: ExitCode.failure
      })
    }
    const listings = yield* Effect.forEach(
      service === undefined ? live : [service],
      (name) =>
        Effect.map(methodsOf(name, found, PATIENCE), (methods): Listing => ({
          name,
          workers: found.filter((status) => servicesOf(status).includes(name)).length,
          methods
        })),
      { concurrency: 16 }
    )
    const text = listings.map((listing) => linesOf(listing, service !== undefined).join("\n")).join("\n\n")
    yield* print(json ? toJson(listings, 2) : text || "No worker serves anything.")
  }).pipe(withBus(flags))
