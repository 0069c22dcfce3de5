/** The contract of `_bkpr.sinkhole`: the notification that names the services without workers. */
import * as Schema from "effect/Schema"
import * as Method from "../../../Rpc/Method.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { Name } from "../internal/PerlSchemas.js"

export const Sinkhole = BuiltInAuth.service("sinkhole", {
  unserviced_queues: Method.notification({ params: Schema.Struct({ queues: Schema.Array(Name) }) })
})
