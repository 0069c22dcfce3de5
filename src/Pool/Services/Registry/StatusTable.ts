/** The status of every worker on the bus, in a cache that the registries of all pools share. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { Bus, BusError } from "../../../Bus/Bus.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import * as Replica from "../../../Worker/Cache/Replica.js"
import { REPORT_SECONDS } from "../../../Worker/Monitoring/StatusReporter.js"
import { WorkerStatus } from "./RegistryContract.js"

/** By `host:pool:pid`. */
export type StatusTable = Replica.Replica<WorkerStatus>

const decode = Schema.decodeUnknownOption(WorkerStatus)

export const join: Effect.Effect<StatusTable, BusError | CacheError, Bus | Scope.Scope> = Effect.tap(
  Replica.make<WorkerStatus>({
    name: "workers",
    parse: (json) => Option.getOrUndefined(decode(json)),
    print: (status) => JSON.stringify(status),
    maxAge: REPORT_SECONDS * 4,
    slack: 0.3,
    waitsForSync: false
  }),
  // Perl's supervisors take 20 s before they answer, and a pool's start must not hang on another pool.
  (table) => Effect.timeoutOption(table.synced, "500 millis")
)
