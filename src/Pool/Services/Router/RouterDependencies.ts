/** What a router's lifecycle and its two directions of forwarding share. */
import type { Clock } from "effect/Clock"
import type { Tracer } from "effect/Tracer"
import type { Connection } from "../../../Bus/Driver.js"
import type { InFlightCalls } from "./InFlightCalls.js"
import type { Settings } from "./RouterSettings.js"
import type { SessionTable } from "./SessionTable.js"

export interface RouterDependencies {
  readonly settings: Settings
  /** The connection that carries forwarded requests and their responses. */
  readonly backend: Connection
  readonly sessions: SessionTable
  readonly inFlight: InFlightCalls
  /** Absent where none is installed. */
  readonly tracer: Tracer | undefined
  readonly clock: Clock
}
