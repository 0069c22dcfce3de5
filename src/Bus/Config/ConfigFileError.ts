/** The error of reading a config file. */
import * as Data from "effect/Data"

/** A config file is missing, unreadable or wrong. The message names the place, and never quotes a secret. */
export class ConfigFileError extends Data.TaggedError("ConfigFileError")<{
  readonly message: string
  readonly file?: string | undefined
  readonly line?: number | undefined
}> {}
