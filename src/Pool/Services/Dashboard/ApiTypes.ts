/** The JSON of the routes under api/. The page compiles this file too, so it imports nothing. */

/** Rates a second, latencies in milliseconds, `load` and `cpu` in percent, `mem` in KiB. */
export interface Figures {
  readonly cps: number
  readonly nps: number
  readonly err: number
  readonly p50: number | null
  readonly p99: number | null
  readonly load: number
  readonly cpu: number
  readonly mem: number
}

export interface Point extends Figures {
  /** Milliseconds since the epoch. */
  readonly at: number
}

export const POINT_MILLIS = 5_000
export const MAX_POINTS = 720

export interface Worker extends Figures {
  readonly class: string
  readonly count: number
  readonly restarts: number | null
  readonly error: string | null
}

export interface Process extends Worker {
  readonly pid: number | null
  readonly state: string
  readonly startedAt: number | null
}

export interface Pool {
  readonly host: string
  readonly name: string
  readonly processes: ReadonlyArray<Process>
}

export interface Service {
  readonly name: string
  /** Processes that take its calls, and those that only listen to its notifications. */
  readonly workers: number
  readonly listeners: number
  /** When its newest process started. Its contract can change only with this. */
  readonly version: number
}

export interface Fleet {
  readonly workers: ReadonlyArray<Worker>
  readonly pools: ReadonlyArray<Pool>
  readonly services: ReadonlyArray<Service>
  /** Processes that are counted in `workers`, and not listed in `pools`. */
  readonly unlisted: number
}

export interface State {
  readonly bus: string
  readonly now: number
  /** How far the server's clock has been stepped since it started. Points move with it, so a page reloads them. */
  readonly clockStep: number
  readonly readOnly: boolean
  /** Null where it is not known, for the reason in `problem`. */
  readonly fleet: Fleet | null
  readonly problem: string | null
  readonly history: ReadonlyArray<Point>
}

export const MAX_ENTRIES = 200

export interface Entry {
  readonly at: number
  readonly level: string
  readonly service: string
  readonly source: string
  readonly message: string
}

export interface Method {
  readonly name: string
  readonly kind: string
  readonly signature: string
  readonly description?: string | undefined
  readonly idempotent: boolean
  readonly params?: unknown
  readonly result?: unknown
  readonly error?: unknown
}

export interface FormRequest {
  readonly method: string
  readonly kind: "call" | "stream" | "notification"
  /** JSON; empty for none. */
  readonly params: string
  readonly auth: string
}

export interface FormResult {
  readonly isError: boolean
  readonly summary: string
  readonly text: string
  readonly millis: number
}
