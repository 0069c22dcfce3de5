import * as Data from "effect/Data"

/**
 * `SharedCache.make` could not open a cache, or `set` could not take an entry. A `set` that fails has changed nothing.
 * A retry helps only once the value, the option or the file is corrected.
 */
export class CacheError extends Data.TaggedError("CacheError")<{
  /**
   * What went wrong:
   * - `Invalid`: a name, an option or a value that the cache cannot take.
   * - `TooLarge`: the entry would not fit in one message.
   * - `File`: the saved cache cannot be read or written. It is left as it was.
   */
  readonly reason: "Invalid" | "TooLarge" | "File"
  /** The cause, for a person to read. */
  readonly message: string
}> {}
