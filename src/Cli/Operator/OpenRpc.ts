/** `bkpr openrpc` */
import * as Effect from "effect/Effect"
import * as Spelling from "../../Bus/Config/Spelling.js"
import { printable, quote } from "../../Bus/Text.js"
import { methodsOf, servicesOf } from "../../Pool/Services/Discovery.js"
import * as Names from "../../Rpc/Names.js"
import * as OpenRpc from "../../Rpc/OpenRpc.js"
import { CliError, ExitCode } from "../CliError.js"
import { note, print, toJson } from "./Output.js"
import { type BusFlags, PATIENCE, statuses, withBus } from "./Session.js"

export const run = (
  flags: BusFlags & OpenRpc.Info & { readonly services: ReadonlyArray<string> }
): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const found = yield* statuses({})
    const live = [...new Set(found.flatMap(servicesOf))].filter((name) => !Names.isReserved(name)).sort()
    const missing = flags.services.find((name) => !live.includes(name))
    if (missing !== undefined) {
      const advice = live.length === 0 ? "" : `; ${printable(Spelling.advice(missing, live))}`
      return yield* new CliError({
        message: `No worker serves ${quote(missing)}${advice}`,
        exitCode: ExitCode.failure
      })
    }
    const describe = Effect.fnUntraced(function* (name: string) {
      const methods = yield* methodsOf(name, found, PATIENCE)
      if (methods === null) yield* note(`${name} is left out, since none of its workers describes it`)
      return { name, methods: methods ?? [] }
    })
    const wanted = live.filter((name) => flags.services.length === 0 || flags.services.includes(name))
    yield* print(toJson(OpenRpc.make(yield* Effect.forEach(wanted, describe, { concurrency: 16 }), flags), 2))
  }).pipe(withBus(flags))
