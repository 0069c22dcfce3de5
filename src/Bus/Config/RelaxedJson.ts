/** Parses a config file's JSON, with comments and environment variables, and keeps positions for errors. */
import * as Effect from "effect/Effect"
import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser"
import { isUtf8 } from "node:buffer"
import { ConfigFileError } from "./ConfigFileError.js"

/** A value of a config file, with its position. */
export interface Value {
  readonly source: { readonly file: string, readonly text: string, readonly isLossy: boolean }
  readonly node: Node
  /** The nearest key above it. */
  readonly key?: string | undefined
}

type Result<A> = Effect.Effect<A, ConfigFileError>

const errorAt = ({ file, text }: Value["source"], offset: number, problem: string): ConfigFileError => {
  const before = text.slice(0, offset).split("\n")
  const line = before.length
  return new ConfigFileError({ file, line, message: `${file}:${line}:${before.at(-1)!.length + 1}: ${problem}` })
}

export const error = (value: Value, problem: string): ConfigFileError =>
  errorAt(value.source, value.node.offset, problem)

/** A key for a message. One that is no name may be a value in the wrong place, such as a URL with its password. */
export const quoteKey = (key: string): string =>
  /^[^:=@\p{C}]{0,100}$/u.test(key.replaceAll("::", "")) ? JSON.stringify(key) : "(not shown)"

/** It never quotes what was found, which may be a secret under the wrong key. */
export const expected = (value: Value, what: string): ConfigFileError =>
  error(value, value.key === undefined ? `expected ${what}` : `${quoteKey(value.key)} must be ${what}`)

// A config file begins with an ASCII character, so a zero byte means UTF-16 even without a byte order mark.
const encodingOf = ([first, second]: Uint8Array): string =>
  first === 0xfe || first === 0 ? "utf-16be" : first === 0xff || second === 0 ? "utf-16le" : "utf-8"

const TOKENS = /"(?:[^"\\\n]|\\.)*"|\/\/[^\n]*|\/\*[^]*?\*\/|#[^\n]*|[^\S\n]/g

/** Blanks `#` comments and unusual spaces, and escapes the literal tabs that Perl allows in strings. */
const toJsonc = (text: string): string =>
  text.replace(/\r\n?/g, "\n").replace(TOKENS, (token) =>
    token.startsWith("\"") ? token.replaceAll("\t", "\\t") : token.replace(/[^\n]/g, " "))

const SYNTAX: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: "expected JSON; keys and text go in straight double quotes",
  InvalidNumberFormat: "expected a number",
  UnexpectedEndOfNumber: "expected the rest of the number",
  PropertyNameExpected: "expected a key in double quotes",
  ValueExpected: "expected a value",
  ColonExpected: "expected a colon",
  CommaExpected: "expected a comma before this",
  CloseBraceExpected: "expected a closing }",
  CloseBracketExpected: "expected a closing ]",
  EndOfFileExpected: "expected the end of the file; several entries go in one [ ] list",
  UnexpectedEndOfComment: "expected */ to close this comment",
  UnexpectedEndOfString: "expected a closing double quote",
  InvalidEscapeCharacter: "expected a JSON escape; a backslash is written \\\\"
}

const NOT_UTF8 = "this text is not valid UTF-8; save the file as UTF-8"

const explain = ({ isLossy, text }: Value["source"], { error, length, offset }: ParseError): string => {
  const found = text.slice(offset, offset + length)
  // In Shift JIS and GBK, the second byte of a character can be a backslash.
  if (isLossy && found.includes("\ufffd")) return NOT_UTF8
  if (found.startsWith("```")) return "expected JSON; remove the ``` lines around it"
  return SYNTAX[printParseErrorCode(error)] ?? "expected valid JSON"
}

/** JSON with `#`, `//` and block comments and trailing commas, in UTF-8 or UTF-16. */
export const parse = (file: string, bytes: Uint8Array): Result<Value> =>
  Effect.gen(function* () {
    const encoding = encodingOf(bytes)
    const text = toJsonc(new TextDecoder(encoding).decode(bytes))
    const source = { file, text, isLossy: encoding === "utf-8" && !isUtf8(bytes) }
    if (text.includes("\0")) return yield* errorAt(source, 0, "expected text in UTF-8 or UTF-16")
    if (text.trim() === "") return yield* errorAt(source, 0, "the file is empty; expected a [ ] list of entries")
    const errors: Array<ParseError> = []
    const node = yield* Effect.try({
      try: () => parseTree(text, errors, { allowTrailingComma: true }),
      catch: () => errorAt(source, 0, "the values are nested too deeply")
    })
    const [first] = errors
    if (first === undefined) return { source, node: node! }
    return yield* errorAt(source, first.offset, explain(source, first))
  })

/** The items of a list. Anything else counts as a list of one. */
export const items = (value: Value): ReadonlyArray<Value> =>
  value.node.type === "array" ? value.node.children!.map((node) => ({ ...value, node })) : [value]

export interface Member {
  readonly name: string
  /** The key itself, for errors about it. */
  readonly label: Value
  readonly value: Value
}

export const members = (value: Value): Result<ReadonlyArray<Member>> =>
  Effect.gen(function* () {
    if (value.node.type !== "object") return yield* expected(value, "an object in { }")
    const found = new Map<string, Member>()
    for (const { children } of value.node.children!) {
      const label = { ...value, node: children![0]! }
      const name = yield* literal(label)
      if (found.has(name)) return yield* error(label, `the key ${quoteKey(name)} is given twice`)
      found.set(name, { name, label, value: { source: value.source, node: children![1]!, key: name } })
    }
    return [...found.values()]
  })

// A legacy code page is harmless in a comment. In a string, a guess could silently change a password.
const literal = (value: Value): Result<string> => {
  const text = String(value.node.value)
  return value.source.isLossy && text.includes("\ufffd")
    ? Effect.fail(error(value, NOT_UTF8))
    : Effect.succeed(text)
}

const VARIABLE = /\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g

const expand = (value: Value, text: string): Result<string> => {
  let unset: string | undefined
  const expanded = text.replace(VARIABLE, (_, name?: string, fallback?: string) => {
    if (name === undefined) return "${"
    const found = Object.hasOwn(process.env, name) ? process.env[name] : undefined
    if (fallback !== undefined) return found || fallback
    if (found === undefined) unset ??= name
    return found ?? ""
  })
  if (unset === undefined) return Effect.succeed(expanded)
  const need = `${quoteKey(value.key ?? "")} needs the environment variable ${unset}, which is not set`
  return Effect.fail(error(value, `${need} (a literal \${ is written $\${)`))
}

/** The plain data, with `${NAME}` and `${NAME:-fallback}` filled in from the environment. */
export const data = (value: Value): Result<unknown> => {
  switch (value.node.type) {
    case "string":
      return Effect.flatMap(literal(value), (text) => expand(value, text))
    case "array":
      return Effect.forEach(items(value), data)
    case "object":
      return Effect.flatMap(members(value), record(data))
    case "number": {
      // An id or a numeric password keeps every digit.
      const written = value.source.text.slice(value.node.offset, value.node.offset + value.node.length)
      const isLong = /^-?\d+$/.test(written) && !Number.isSafeInteger(value.node.value)
      return Effect.succeed(isLong ? written : value.node.value)
    }
    default:
      return Effect.succeed(value.node.value)
  }
}

export const record = <A>(read: (value: Value) => Result<A>) =>
  (list: ReadonlyArray<Member>): Result<Record<string, A>> =>
    Effect.forEach(list, ({ name, value }) => Effect.map(read(value), (found) => [name, found] as const)).pipe(
      Effect.map((pairs) => Object.fromEntries(pairs))
    )
