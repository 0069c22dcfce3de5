/** What a pool offers to the services that run in its own process. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { PoolError } from "../PoolError.js"

/** One worker process, or the place of one. */
export interface ChildStatus {
  readonly worker: string
  /** `"crashed"` and `"failed to boot"` wait for their next try, and have no `pid`. */
  readonly state: "starting" | "ready" | "stopping" | "crashed" | "failed to boot"
  readonly pid?: number | undefined
  /** Milliseconds since the epoch. */
  readonly startedAt?: number | undefined
  /** Resident bytes, as of the last heartbeat. */
  readonly memory?: number | undefined
  /** How often this place was filled again without being asked: after a crash, a hang, a stop or `max_memory`. */
  readonly restarts: number
  readonly lastError?: string | undefined
}

export interface Progress {
  readonly worker: string
  readonly pid: number | undefined
  /** The process that it took over from. */
  readonly replaces: number | undefined
  readonly done: number
  readonly total: number
}

export interface RolloutOptions {
  /** Between one process and the next. */
  readonly delay?: Duration.DurationInput | undefined
  readonly onProgress?: ((progress: Progress) => Effect.Effect<void>) | undefined
  /** Told of what a reload could not apply. */
  readonly onWarning?: ((text: string) => Effect.Effect<void>) | undefined
}

export interface RestartOptions extends RolloutOptions {
  /** Default: all. */
  readonly worker?: string | undefined
}

export class PoolApi extends Context.Tag("effect-beekeeper/Supervision")<PoolApi, {
  readonly children: Effect.Effect<ReadonlyArray<ChildStatus>>
  /** The present children, and then each change but that of memory. A slow reader gets only the latest. */
  readonly changes: Stream.Stream<ReadonlyArray<ChildStatus>>
  /** Replaces the processes of one worker, or of all, in turn. It ends at the first that fails to boot. */
  readonly restart: (options?: RestartOptions) => Effect.Effect<void, PoolError>
  /** Reads the config files again, and replaces every process. */
  readonly reload: (options?: RolloutOptions) => Effect.Effect<void, PoolError>
}>() {}
