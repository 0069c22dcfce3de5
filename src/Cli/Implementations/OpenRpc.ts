/** `bkpr openrpc` */
import * as Effect from "effect/Effect"
import * as DidYouMean from "../../Bus/Config/DidYouMean.js"
import { printable, quote } from "../../Bus/internal/SafeText.js"
import { methodsOf, servicesOf } from "../../Pool/Services/Registry/Client/ServiceDiscovery.js"
import * as OpenRpc from "../../Rpc/Description/OpenRpc.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import { type BusFlags, BUS_TIMEOUT, statuses, withBus } from "../internal/BusConnection.js"
import { CliError, ExitCode } from "../internal/CliError.js"
import { note, print, toJson } from "../internal/TerminalOutput.js"

export const run = (
  flags: BusFlags & OpenRpc.Info & { readonly services: ReadonlyArray<string> }
): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const found = yield* statuses({})
    const live = [...new Set(found.flatMap(servicesOf))].filter((name) => !MethodName.isReserved(name)).sort()
    const missing = flags.services.find((name) => !live.includes(name))
    if (missing !== undefined) {
      const advice = live.length === 0 ? "" : `; ${printable(DidYouMean.advice(missing, live))}`
      return yield* new CliError({
        message: `No worker serves ${quote(missing)}${advice}`,
        exitCode: ExitCode.failure
      })
    }
    const describe = Effect.fnUntraced(function* (name: string) {
      const methods = yield* methodsOf(name, found, BUS_TIMEOUT)
      if (methods === null) yield* note(`${name} is left out, since none of its workers describes it`)
      return { name, methods: methods ?? [] }
    })
    const wanted = live.filter((name) => flags.services.length === 0 || flags.services.includes(name))
    yield* print(toJson(OpenRpc.make(yield* Effect.forEach(wanted, describe, { concurrency: 16 }), flags), 2))
  }).pipe(withBus(flags))
