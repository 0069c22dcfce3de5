/** What all requests to one service in this worker share. */
import type { Connection } from "../../Bus/Driver.js"
import type { ServiceQueue } from "./ConcurrencyLimiter.js"
import type { Dispatcher } from "./Dispatcher.js"

export interface ServiceRuntime {
  readonly connection: Connection
  readonly dispatcher: Dispatcher
  readonly queue: ServiceQueue
  /** What this worker calls itself in a stream's frames, and in the notice of its death. */
  readonly name: string
}
