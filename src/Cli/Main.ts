/** Parses the command line, runs the command, and turns its outcome into a message and an exit code. */
import * as CliConfig from "@effect/cli/CliConfig"
import * as Command from "@effect/cli/Command"
import * as CommandDescriptor from "@effect/cli/CommandDescriptor"
import type { HelpDoc } from "@effect/cli/HelpDoc"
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
import { existsSync } from "node:fs"
import { constants } from "node:os"
import { printable } from "../Bus/internal/SafeText.js"
import * as InstalledPackages from "../Pool/Deploy/InstalledPackages.js"
import { commands } from "./CommandList.js"
import * as ArgumentParsing from "./internal/ArgumentParsing.js"
import { CliError, ExitCode, failure, usage } from "./internal/CliError.js"
import * as Help from "./internal/Help.js"

const config = CliConfig.make({ isCaseSensitive: true, showBuiltIns: false })

const verbs = commands.map(({ descriptor }) => ({
  name: [...CommandDescriptor.getNames<unknown>(descriptor)][0]!,
  flags: ArgumentParsing.flagsOf(CommandDescriptor.getUsage<unknown>(descriptor)),
  get help(): HelpDoc {
    return CommandDescriptor.getHelp<unknown>(descriptor, config)
  }
}))

const Platform = Layer.mergeAll(NodeFileSystem.layer, NodePath.layer, NodeTerminal.layer, CliConfig.layer(config))

const dispatch = (args: ReadonlyArray<string>): Effect.Effect<void, unknown> =>
  Console.consoleWith((console) => {
    const root = Command.make("bkpr").pipe(
      Command.withSubcommands(commands),
      Command.transformHandler((handler) => Console.withConsole(handler, console))
    )
    return Command.run(root, { name: "bkpr", version: InstalledPackages.version() })(["node", "bkpr", ...args]).pipe(
      // @effect/cli would print its errors, in colour whatever reads them, before it fails with them.
      Console.withConsole({ ...console, error: () => Effect.void }),
      Effect.provide(Platform)
    )
  })

const program = (typed: ReadonlyArray<string>): Effect.Effect<void, unknown> =>
  Effect.gen(function* () {
    const flags = new Map(verbs.map(({ flags, name }) => [name, flags]))
    const args = yield* Either.mapLeft(ArgumentParsing.normalize(typed, flags), usage)
    const verb = verbs.find(({ name }) => name === args[0])
    if (args[0] === "--help") return yield* Console.log(Help.overview(verbs))
    if (verb && args[1] === "--help") return yield* Console.log(Help.command(verb.name, verb.help))
    if (args[verb ? 1 : 0] === "--version") return yield* Console.log(InstalledPackages.version())
    yield* dispatch(args)
  })

const explain = (cause: Cause.Cause<unknown>): { readonly message: string, readonly exitCode: number } => {
  const [error] = Cause.failures(cause)
  if (error instanceof CliError) return error
  if (ValidationError.isValidationError(error)) return usage(Help.plain(error.error))
  // A defect is a bug of ours, and its stack belongs in the report.
  if (!(error instanceof Error)) return failure(Cause.pretty(cause))
  const exitCode = Predicate.isTagged(error, "ConfigFileError") ? ExitCode.config : ExitCode.failure
  return { message: error.message, exitCode }
}

const exit = (code: number): void => {
  process.exitCode = code
  // Output to a pipe is written later, and would be cut short.
  process.stdout.write("", () => process.stderr.write("", () => process.exit()))
}

/** A deploy may have removed the release that the shell is in. The shell's path may lead to the new one. */
const leaveDeletedFolder = (): void => {
  try {
    process.cwd()
  } catch {
    const { PWD = "/" } = process.env
    process.chdir(PWD.startsWith("/") && existsSync(PWD) ? PWD : "/")
  }
}

/** Runs the command line. A signal interrupts the command, unless it listens for that signal itself. */
export const main = (args: ReadonlyArray<string>): void => {
  leaveDeletedFolder()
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
    if (message !== "") process.stderr.write(`bkpr: ${message.replace(/[^\n\t]+/g, printable)}\n`)
    exit(exitCode)
  })
}
