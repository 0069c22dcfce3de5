import * as Data from "effect/Data"

/** A broker or a gateway could not start. */
export class ListenError extends Data.TaggedError("ListenError")<{
  readonly message: string
  /** The system's code, such as `EADDRINUSE`. It is `EINVAL` for a bad option. */
  readonly code: string
  readonly cause?: unknown
}> {}
