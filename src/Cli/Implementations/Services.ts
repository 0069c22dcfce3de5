/** `bkpr services`: lists the live services and their methods. */
import * as Effect from "effect/Effect"
import type { Bus } from "../../Bus/Bus.js"
import * as DidYouMean from "../../Bus/Config/DidYouMean.js"
import { printable, quote } from "../../Bus/internal/SafeText.js"
import { signatureOf } from "../../Pool/Services/Registry/Client/MethodSignature.js"
import {
  countProcesses,
  type Methods,
  methodsOf,
  type ProcessCounts,
  servicesOf
} from "../../Pool/Services/Registry/Client/ServiceDiscovery.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import { type BusFlags, BUS_TIMEOUT, statuses, withBus } from "../internal/BusConnection.js"
import { type CliError, failure } from "../internal/CliError.js"
import { count, paint, print, toJson } from "../internal/TerminalOutput.js"

interface Listing extends ProcessCounts {
  readonly name: string
  /** Null where no worker describes it, as none of Perl's does. */
  readonly methods: Methods | null
}

const headingOf = ({ listeners, methods, name, workers }: Listing): string =>
  `${paint("1", printable(name))}  ${count(workers, "worker")}`
  + (listeners === 0 ? "" : `, ${count(listeners, "listener")} (notifications only)`)
  + (methods === null ? ", which did not describe it" : "")

const linesOf = (listing: Listing, inFull: boolean): Array<string> => [
  headingOf(listing),
  ...(listing.methods ?? []).flatMap((method) => {
    const { description, error, idempotent, kind, params, result } = method
    const schemas = Object.entries(inFull ? { params, result, error } : {}).filter(([, schema]) =>
      schema !== undefined
    )
    return [
      printable(`  ${kind.padEnd(12)}  ${signatureOf(method)}${idempotent ? ", idempotent" : ""}`),
      ...description === undefined ? [] : [paint("2", `${" ".repeat(16)}${printable(description)}`)],
      ...schemas.map(([part, schema]) => `${part}: ${toJson(schema, 2)}`.replace(/^/gm, " ".repeat(16)))
    ]
  })
]

/** Asks the workers of the named services for their methods. No name means all of the application's. */
export const describeServices = (names: ReadonlyArray<string>): Effect.Effect<ReadonlyArray<Listing>, CliError, Bus> =>
  Effect.gen(function* () {
    const found = yield* statuses({})
    const live = [...new Set(found.flatMap(servicesOf))].filter((name) => !MethodName.isReserved(name)).sort()
    const missing = names.find((name) => !live.includes(name))
    if (missing !== undefined) {
      const advice = live.length === 0 ? "" : `; ${printable(DidYouMean.advice(missing, live))}`
      return yield* failure(`No worker serves ${quote(missing)}${advice}`)
    }
    const describe = (name: string): Effect.Effect<Listing, never, Bus> =>
      Effect.map(methodsOf(name, found, BUS_TIMEOUT), (methods) => ({ name, ...countProcesses(name, found), methods }))
    const wanted = live.filter((name) => names.length === 0 || names.includes(name))
    return yield* Effect.forEach(wanted, describe, { concurrency: 16 })
  })

export const run = (flags: BusFlags & { readonly service: string | undefined }): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { json, service } = flags
    const listings = yield* describeServices(service === undefined ? [] : [service])
    const text = listings.map((listing) => linesOf(listing, service !== undefined).join("\n")).join("\n\n")
    yield* print(json ? toJson(listings, 2) : text || "No worker serves anything.")
  }).pipe(withBus(flags))
