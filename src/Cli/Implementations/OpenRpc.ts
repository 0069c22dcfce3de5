/** `bkpr openrpc`: prints an OpenRPC document of the live services. */
import * as Effect from "effect/Effect"
import * as OpenRpc from "../../Rpc/Description/OpenRpc.js"
import { type BusFlags, withBus } from "../internal/BusConnection.js"
import { note, print, toJson } from "../internal/TerminalOutput.js"
import { describeServices } from "./Services.js"

export const run = (
  flags: BusFlags & OpenRpc.Info & { readonly services: ReadonlyArray<string> }
): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const listings = yield* describeServices(flags.services)
    for (const { methods, name } of listings) {
      if (methods === null) yield* note(`${name} is left out, since none of its workers describes it`)
    }
    const services = listings.map(({ methods, name }) => ({ name, methods: methods ?? [] }))
    yield* print(toJson(OpenRpc.make(services, flags), 2))
  }).pipe(withBus(flags))
