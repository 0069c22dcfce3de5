import * as CliConfig from "@effect/cli/CliConfig"
import * as Command from "@effect/cli/Command"
import * as HelpDoc from "@effect/cli/HelpDoc"
import * as ValidationError from "@effect/cli/ValidationError"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodePath from "@effect/platform-node/NodePath"
import * as NodeTerminal from "@effect/platform-node/NodeTerminal"
import * as Cause from "effect/Cause"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { constants } from "node:os"
import { stripVTControlCharacters } from "node:util"
import * as Installation from "../Pool/Installation.js"
import * as Arguments from "./Arguments.js"
import { CliError, ExitCode, usage } from "./CliError.js"
import { commands } from "./Commands.js"

const root = Command.make("bkpr").pipe(
  Command.withDescription("Runs and inspects pools of workers. Flags go before or after the command."),
  Command.withSubcommands(commands)
)

const verbs = new Map(commands.flatMap((command: Command.Command<string, unknown, unknown, never>) =>
  Array.from(Command.getNames(command), (name) => [name, Arguments.flagsOf(Command.getUsage(command))] as const)))

const Platform = Layer.mergeAll(
  NodeFileSystem.layer,
  NodePath.layer,
  NodeTerminal.layer,
  CliConfig.layer({ isCaseSensitive: true, showBuiltIns: false, showTypes: false })
)

/** @effect/cli colours its help whatever reads it, and prints its errors before it fails with them. */
const quiet = (console: Console.Console): Console.Console => ({
  ...console,
  error: () => Effect.void,
  log: (text = "") => {
    const tidy = String(text).replace(/\n+This setting is optional\./g, "").replace(/\n\n(?= {2})/g, "\n").trimEnd()
    return console.log(process.stdout.isTTY && !process.env.NO_COLOR ? tidy : stripVTControlCharacters(tidy))
  }
})

const program = (args: ReadonlyArray<string>): Effect.Effect<void, unknown> =>
  Console.consoleWith((console) => {
    const run = Command.run(Command.transformHandler(root, (handler) => Console.withConsole(handler, console)), {
      name: "bkpr",
      version: Installation.version(),
      footer: HelpDoc.p("bkpr COMMAND --help lists the flags of a command. bkpr --completions bash|fish|zsh prints shell completions.")
    })
    return Either.mapLeft(Arguments.normalize(args, verbs), usage).pipe(
      Effect.flatMap((args) => Console.withConsole(run(["node", "bkpr", ...args]), quiet(console))),
      Effect.provide(Platform)
    )
  })

const explain = (cause: Cause.Cause<unknown>): { readonly message: string, readonly exitCode: number } => {
  const [error] = Cause.failures(cause)
  if (error instanceof CliError) return error
  if (ValidationError.isValidationError(error)) {
    return usage(stripVTControlCharacters(HelpDoc.toAnsiText(error.error)).trim().replace(/\s*\n\s*/g, " "))
  }
  // A defect is a bug of ours, and its stack belongs in the report.
  if (!(error instanceof Error)) return { message: Cause.pretty(cause), exitCode: ExitCode.failure }
  const exitCode = Predicate.isTagged(error, "ConfigFileError") ? ExitCode.config : ExitCode.failure
  return { message: error.message, exitCode }
}

const exit = (code: number): void => {
  process.exitCode = code
  // Output to a pipe is written later, and would be cut short.
  process.stdout.write("", () => process.stderr.write("", () => process.exit()))
}

/** Runs the command line. A signal interrupts the command, unless it listens for that signal itself. */
export const main = (args: ReadonlyArray<string>): void => {
  let signalled: number | undefined
  const interrupt = (code: number): void => {
    if (signalled !== undefined) process.exit(signalled)
    signalled = code
    fiber.unsafeInterruptAsFork(fiber.id())
  }
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    process.on(signal, () => process.listenerCount(signal) === 1 && interrupt(128 + constants.signals[signal]))
  }
  // The reader has left, as in `bkpr log -f | head`; or the disk is full.
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (process.stdout.listenerCount("error") > 1 || signalled !== undefined) return
    if (error.code !== "EPIPE") process.stderr.write(`bkpr: Cannot write the output: ${error.message}\n`)
    interrupt(error.code === "EPIPE" ? 0 : ExitCode.failure)
  })
  process.stderr.on("error", () => {})

  const fiber = Effect.runFork(program(args))
  fiber.addObserver((outcome) => {
    if (Exit.isSuccess(outcome)) return exit(signalled ?? 0)
    if (Cause.isInterruptedOnly(outcome.cause)) return exit(signalled ?? 130)
    const { exitCode, message } = explain(outcome.cause)
    // A message may quote a file or a remote worker.
    if (message !== "") process.stderr.write(`bkpr: ${message.replace(/[^\P{Cc}\n\t]/gu, "\ufffd")}\n`)
    exit(exitCode)
  })
}
