/** The routers' own service, through which handlers bind and unbind remote sessions. */
import * as Schema from "effect/Schema"
import * as Method from "../../Rpc/Method.js"
import * as BuiltInAuth from "./BuiltInAuth.js"

/** Checked by the router's handlers, whose messages leave the values out. Perl sends a user's number as a number. */
const Field = Schema.optional(Schema.NullOr(Schema.Union(Schema.String, Schema.Number, Schema.BigInt)))

export const RouterContract = BuiltInAuth.service("router", {
  bind: Method.call({
    params: Schema.Struct({ caller_id: Field, caller_addr: Field, auth_data: Field, address: Field }),
    result: Schema.Unknown,
    idempotent: true
  }),
  unbind: Method.call({
    // A relayed unbind is one that a router of ours has carried out, and repeats for Perl's routers.
    params: Schema.Struct({ caller_id: Field, address: Field, _bkpr_relayed: Schema.optional(Schema.Boolean) }),
    result: Schema.Unknown,
    idempotent: true
  })
})
