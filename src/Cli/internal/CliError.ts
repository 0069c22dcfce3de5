/** How a command fails: its message and its exit code. */
import * as Data from "effect/Data"

export const ExitCode = { failure: 1, usage: 2, notRunning: 3, config: 78 } as const

/** Ends a command with one message on stderr. Any other error with a `message` does so too, with exit code 1. */
export class CliError extends Data.TaggedError("CliError")<{
  readonly message: string
  readonly exitCode: number
}> {}

export const usage = (message: string): CliError => new CliError({ message, exitCode: ExitCode.usage })

export const failure = (message: string): CliError => new CliError({ message, exitCode: ExitCode.failure })

export const notRunning = (message: string): CliError => new CliError({ message, exitCode: ExitCode.notRunning })
