/** `bkpr notify`: sends a notification. */
import type * as Effect from "effect/Effect"
import * as Client from "../../Rpc/Client.js"
import { type Flags, send } from "./Call.js"

export const run = (flags: Flags & { readonly address: string | undefined }): Effect.Effect<void, Error> =>
  send(flags, (params) => Client.notify(flags.method, params, { address: flags.address }))
