/** `bkpr fire`: calls a method without waiting for it. */
import type * as Effect from "effect/Effect"
import * as Client from "../../Rpc/Client.js"
import { type Flags, send } from "./Call.js"

export const run = (flags: Flags): Effect.Effect<void, Error> =>
  send(flags, (params, options) => Client.fire(flags.method, params, options))
