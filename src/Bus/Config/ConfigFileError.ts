/** The error of reading a config file. */
import * as Data from "effect/Data"

/**
 * A config file, such as the one that `Bus.layerConfig` reads, is missing, unreadable or wrong. A retry helps only once
 * the file is corrected.
 */
export class ConfigFileError extends Data.TaggedError("ConfigFileError")<{
  /** What is wrong and where, for a person to read. It never quotes a secret. */
  readonly message: string
  /** The path of the file, if the problem is in one. */
  readonly file?: string | undefined
  /** The line of the problem, if it is known. */
  readonly line?: number | undefined
}> {}
