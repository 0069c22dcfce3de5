/** What @effect/cli does not do: flags before the verb, and advice on a misspelt verb or flag. */
import type { Usage } from "@effect/cli/Usage"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as DidYouMean from "../../Bus/Config/DidYouMean.js"

/** Each spelling of a flag, and whether it takes a value. */
export type FlagTable = ReadonlyMap<string, boolean>

const BUILT_IN: FlagTable = new Map([
  ["--help", false], ["-h", false], ["--version", false], ["--wizard", false], ["--completions", true]
])

export const flagsOf = (usage: Usage): FlagTable => {
  switch (usage._tag) {
    case "Named":
      return new Map(usage.names.filter(isFlag).map((name) => [name, Option.isSome(usage.acceptedValues)]))
    case "Optional":
    case "Repeated":
      return flagsOf(usage.usage)
    case "Alternation":
    case "Concat":
      return new Map([...flagsOf(usage.left), ...flagsOf(usage.right)])
    default:
      return new Map()
  }
}

// A negative number is a value.
const isFlag = (arg: string): boolean => /^--?[a-z]/i.test(arg)

interface Scan {
  /** Where the arguments stand that are neither a flag nor its value. */
  readonly words: ReadonlyArray<number>
  readonly problem: string | undefined
}

const scan = (args: ReadonlyArray<string>, own: FlagTable): Scan => {
  const flags = new Map([...BUILT_IN, ...own])
  const words: Array<number> = []
  let problem: string | undefined
  for (let index = 0; index < args.length && args[index] !== "--"; index++) {
    const arg = args[index]!
    const name = arg.split("=", 1)[0]!
    if (!isFlag(arg)) {
      words.push(index)
    } else if (!flags.has(name)) {
      const guess = name.length > 2 ? DidYouMean.nearest(name, flags.keys()) : undefined
      problem ??= `Unknown flag ${name}${guess === undefined ? "." : `; did you mean ${guess}?`}`
    } else if (flags.get(name) && name === arg) {
      const value = args[++index]
      if (value === undefined || flags.has(value)) problem ??= `The flag ${name} needs a value.`
    }
  }
  return { words, problem }
}

/** The arguments with the verb first, or what is wrong with them. */
export const normalize = (args: ReadonlyArray<string>, verbs: ReadonlyMap<string, FlagTable>): Either.Either<
  ReadonlyArray<string>,
  string
> => {
  if (args[0] === "help") return normalize([...args.slice(1), "--help"], verbs)
  // A pool may be called "broker": a verb counts only where it is no flag's value.
  const anyFlags = new Map([...verbs.values()].flatMap((flags) => [...flags]))
  const { problem, words } = scan(args, anyFlags)
  const at = words.find((index) => verbs.has(args[index]!) && (index === words[0] || problem !== undefined))
  if (at === undefined) {
    if (problem !== undefined) return Either.left(`${problem} See bkpr --help.`)
    const word = args[words[0] ?? -1]
    if (word !== undefined) return Either.left(`Unknown command "${word}"; ${DidYouMean.advice(word, [...verbs.keys()])}`)
    if (args.length === 0 || args.includes("--help") || args.includes("-h")) return Either.right(["--help"])
    return args.some((arg) => BUILT_IN.has(arg.split("=", 1)[0]!))
      ? Either.right(args)
      : Either.left(`A command is missing; expected one of ${[...verbs.keys()].join(", ")}`)
  }
  const verb = args[at]!
  const rest = args.toSpliced(at, 1)
  const flags = verbs.get(verb)!
  const own = scan(rest, flags)
  if (own.problem !== undefined) return Either.left(`${own.problem} See bkpr ${verb} --help.`)
  // @effect/cli reads flags only up to the first word.
  const end = rest.includes("--") ? rest.indexOf("--") : rest.length
  const onlyFlags = rest.slice(0, end).filter((_, index) => !own.words.includes(index))
  if (onlyFlags.includes("--help") || onlyFlags.includes("-h")) return Either.right([verb, "--help"])
  return Either.right([verb, ...onlyFlags, ...own.words.map((index) => rest[index]!), ...rest.slice(end)])
}
