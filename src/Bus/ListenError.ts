import * as Data from "effect/Data"

/**
 * A broker or a gateway could not start listening, often because its port is in use. Look at `code` to tell whether a
 * retry can help: a port may become free, but a wrong option has to be corrected.
 */
export class ListenError extends Data.TaggedError("ListenError")<{
  /** What failed, for a person to read. */
  readonly message: string
  /** The system's code, such as `EADDRINUSE`. It is `EINVAL` for a bad option. */
  readonly code: string
  /** The underlying error, if there is one. */
  readonly cause?: unknown
}> {}
