/** What the errors with a fixed JSON-RPC code have in common. */
import * as Data from "effect/Data"
import { shorten } from "../../Bus/internal/SafeText.js"

interface Kind {
  readonly code: number
  readonly title: string
  /** What Beekeeper sends as `data` where there is nothing more to say. */
  readonly data?: string
}

export const STANDARD = {
  ParseError: { code: -32700, title: "Parse error" },
  InvalidRequest: { code: -32600, title: "Invalid request" },
  MethodNotFound: { code: -32601, title: "Method not found", data: "The method does not exist" },
  InvalidParams: { code: -32602, title: "Invalid params" },
  InternalError: { code: -32603, title: "Internal error" },
  ServerError: { code: -32000, title: "Server error" },
  RequestTimeout: { code: -31600, title: "Request timeout" },
  MethodNotAvailable: { code: -31601, title: "Method not available" },
  MessageTooLarge: { code: -31602, title: "Message too large" },
  Overloaded: { code: -31603, title: "Overloaded" },
  StreamBroken: { code: -31604, title: "Stream broken" },
  InvalidResponse: { code: -31605, title: "Invalid response" },
  NotLoggedIn: { code: -401, title: "Not logged in" },
  NotAuthorized: { code: -403, title: "Request not authorized", data: "Request was not authorized" }
} as const satisfies Record<string, Kind>

export type Tag = keyof typeof STANDARD

/** What the constructor of an error with a standard code takes. All of it is optional. */
export interface Details {
  /** The full name of the method, to show in the error's `message`. */
  readonly method?: string | undefined
  /** Any JSON that explains the error. It is sent to the caller, so keep secrets out of it. */
  readonly data?: unknown
  /** Replaces the standard message. */
  readonly message?: string | undefined
}

/** One reason why a value does not fit its schema. */
export interface Issue {
  readonly path: ReadonlyArray<string | number>
  readonly message: string
}

const isIssue = (value: unknown): value is Issue =>
  typeof value === "object" && value !== null && "path" in value && Array.isArray(value.path)
  && value.path.every((key) => typeof key !== "object") && "message" in value && typeof value.message === "string"

export const describeIssues = (issues: ReadonlyArray<Issue>): string =>
  issues.map(({ path, message }) => path.length === 0 ? message : `${path.join(".")}: ${message}`).join("; ")

const logTexts: WeakMap<object, string> = new WeakMap()

/** Has `withoutValues` show `text` for these issues, whose own messages may show a value in any way. */
export const withLogText = (issues: ReadonlyArray<Issue>, text: string): ReadonlyArray<Issue> => {
  logTexts.set(issues, text)
  return issues
}

/** An error's message for a log or a span. */
export const withoutValues = ({ data, message, method, title }: StandardError): string => {
  const text = Array.isArray(data) ? logTexts.get(data) : undefined
  return text === undefined ? message : summary(title, method, text)
}

/** Effect's own messages show the value at fault, which may be a secret, and an error's message ends up in logs. */
const withoutActual = ({ message, path }: Issue): Issue => ({
  path,
  message: message.replace(/, actual .*/s, "")
    .replace(/^(Unable to (?:de|en)code) .*?( into an? \w+)?$/s, "$1 it$2")
    .replace(/^.* is not valid JSON$/s, "is not valid JSON")
})

const summary = (title: string, method: string | undefined, detail: string | undefined): string =>
  `${title}${method ? ` (${shorten(method, 200)})` : ""}${detail ? `: ${detail}` : ""}`

const detailOf = (data: unknown): string | undefined => {
  if (typeof data === "string") return shorten(data, 1000)
  return Array.isArray(data) && data.every(isIssue) ? describeIssues(data.map(withoutActual)) : undefined
}

export class StandardError<T extends Tag = Tag> extends Data.Error<{
  /** The title, the method and the cause, for a person to read. */
  readonly message: string
  /** The JSON-RPC error code. */
  readonly code: number
  /** The message as it goes on the wire. `message` adds the method and the cause to it. */
  readonly title: string
  /** The full name of the method that was called, where it is known. */
  readonly method: string | undefined
  /** The JSON-RPC error's `data`: often a text with the cause, and null if there is none. */
  readonly data: unknown
}> {
  constructor(readonly _tag: T, { data, message, method }: Details) {
    const kind: Kind = STANDARD[_tag]
    const detail = data === kind.data ? undefined : detailOf(data)
    super({
      message: message ?? summary(kind.title, method, detail),
      code: kind.code,
      title: message ?? kind.title,
      method,
      data: data ?? kind.data ?? null
    })
  }
}

export const standard = <T extends Tag>(tag: T): new(details?: Details) => StandardError<T> => {
  class Tagged extends StandardError<T> {
    constructor(details: Details = {}) {
      super(tag, details)
    }
  }
  Tagged.prototype.name = tag
  return Tagged
}
