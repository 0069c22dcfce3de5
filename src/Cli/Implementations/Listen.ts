/** `bkpr listen`: prints notifications as they are sent. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { printable } from "../../Bus/internal/SafeText.js"
import { listenByName } from "../../Rpc/internal/ListenByName.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import { type BusFlags, withBus } from "../internal/BusConnection.js"
import { usage } from "../internal/CliError.js"
import { note, paint, print, toJson } from "../internal/TerminalOutput.js"

export const run = (flags: BusFlags & { readonly pattern: string | undefined }): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const pattern = flags.pattern ?? MethodName.ANY
    const notifications = yield* Effect.mapError(
      listenByName(pattern, true),
      (error) => error.reason === "Invalid" ? usage(error.message) : error
    )
    yield* note(`Listening for ${pattern}`)
    yield* Stream.runForEach(notifications, ({ method, params }) => {
      const time = new Date().toISOString()
      return print(
        flags.json ? toJson({ time, method, params }) : `${paint("2", time)} ${printable(method)} ${toJson(params)}`
      )
    })
  }).pipe(withBus(flags, true))
