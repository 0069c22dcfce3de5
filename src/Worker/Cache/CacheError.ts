import * as Data from "effect/Data"

/** Something that a shared cache could not do. */
export class CacheError extends Data.TaggedError("CacheError")<{
  /**
   * - `Invalid`: a name, an option or a value that the cache cannot take.
   * - `TooLarge`: the entry would not fit in one message.
   * - `File`: the saved cache cannot be read or written. It is left as it was.
   */
  readonly reason: "Invalid" | "TooLarge" | "File"
  readonly message: string
}> {}
