/** The messages about shared ports between a worker process and its pool. */
import * as Schema from "effect/Schema"

const Address = Schema.Union(
  Schema.Struct({ path: Schema.String }),
  Schema.Struct({ host: Schema.String, port: Schema.Number })
)

/** From the process. `name` tells a worker's listeners apart. */
const PortRequest = Schema.Union(
  Schema.Struct({ bkpr: Schema.Literal("listen"), id: Schema.Number, name: Schema.String, address: Address }),
  Schema.Struct({ bkpr: Schema.Literal("unlisten"), id: Schema.Number })
)
export type PortRequest = typeof PortRequest.Type
export const isPortRequest = Schema.is(PortRequest)

/** From the pool. A `connection` comes with its socket, and none comes after `unlistened`. */
const PortReply = Schema.Union(
  Schema.Struct({ bkpr: Schema.Literal("listening"), id: Schema.Number, at: Schema.String }),
  Schema.Struct({ bkpr: Schema.Literal("unable"), id: Schema.Number, message: Schema.String, code: Schema.String }),
  Schema.Struct({ bkpr: Schema.Literal("connection"), id: Schema.Number }),
  Schema.Struct({ bkpr: Schema.Literal("unlistened"), id: Schema.Number, hasSuccessor: Schema.Boolean })
)
export type PortReply = typeof PortReply.Type
export const isPortReply = Schema.is(PortReply)
