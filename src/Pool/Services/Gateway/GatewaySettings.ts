/** A gateway's options, checked and with their defaults. */
import * as ConfigError from "effect/ConfigError"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import * as OptionCheck from "../../../Bus/internal/OptionCheck.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import { isObject, MAX_BATCH } from "../../../Rpc/Codec/RpcMessage.js"
import type { Info } from "../../../Rpc/Description/OpenRpc.js"
import * as ExposeList from "../../../Rpc/internal/ExposeList.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { NotAuthorized, NotLoggedIn } from "../../../Rpc/RpcError.js"
import type { Service } from "../../../Rpc/Service.js"
import type { Local } from "./LocalService.js"

/**
 * One entry of a gateway's `expose` list:
 * - A name, or a pattern such as `"shop.*"`, for services on the bus.
 * - A contract, for a service on the bus. Prefer it to a name, since it brings the schemas and the methods' timeouts.
 * - The result of `Gateway.local`, for handlers in this process.
 */
export type Exposed = string | Service | Local

/**
 * The function for a gateway's `verifyToken` option. It takes a bearer token, and succeeds with what services get as
 * `request.auth`, such as a user's id. If it fails, the client gets the HTTP status 401. Without one, `request.auth` is
 * whatever token the client chose.
 */
export type VerifyToken<R = never> = (
  token: Redacted.Redacted
) => Effect.Effect<Redacted.Redacted, NotLoggedIn | NotAuthorized, R>

/**
 * The options that `Gateway.layer` and `Gateway.httpApp` share: which services they serve, to whom, and within which
 * limits. Only `expose` is required.
 */
export interface Options<X extends Exposed = Exposed, R = never> extends Info {
  /** The services that clients may call. A method of any other gets "Method not found". */
  readonly expose: ReadonlyArray<X>
  /** The service that gets the calls whose method name has no dot, such as `add`. Default: none. */
  readonly defaultService?: string | undefined
  /**
   * Verifies each bearer token: a function, or the full name of a method that takes `{ token }` and answers with a
   * string or `null`. Services get its result as `auth`, with `vouchedBy: "gateway"`.
   */
  readonly verifyToken?: VerifyToken<R> | string | undefined
  /** `false` ignores bearer tokens. By default, a token that nothing verifies reaches services as `auth`. */
  readonly forwardToken?: boolean | undefined
  /** The web pages that may call, such as `"https://shop.example"`, or `"*"`. Default: the gateway's own. */
  readonly origins?: ReadonlyArray<string> | undefined
  /** The names, beside `localhost` and addresses, that the Host header may have, or `"*"`. */
  readonly hosts?: ReadonlyArray<string> | undefined
  /** The largest request or batch, in bytes. Default: 1 MiB. */
  readonly maxRequestSize?: number | undefined
  /** The most requests in a batch. Default: 100. */
  readonly maxBatch?: number | undefined
  /** How long a call may take, unless a contract in `expose` gives its method a timeout. Default: 60 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
  /** How long a client may take to send a request, or to take a response. Default: 10 seconds. */
  readonly readTimeout?: Duration.DurationInput | undefined
}

export interface Settings extends Info {
  readonly expose: ReadonlyArray<Exposed>
  readonly isExposed: (service: string) => boolean
  readonly defaultService: string | undefined
  /** A function's other services are those of the context that the gateway is built in. */
  readonly verifyToken: VerifyToken<Scope.Scope> | string | undefined
  readonly forwardToken: boolean
  readonly origins: ReadonlySet<string>
  readonly hosts: ReadonlySet<string> | undefined
  readonly maxRequestSize: number
  readonly maxBatch: number
  readonly timeoutMillis: number
  readonly readMillis: number
}

type Checked<A> = Effect.Effect<A, ConfigError.ConfigError>

export const invalid = (key: string, message: string): Checked<never> =>
  Effect.fail(ConfigError.InvalidData([key], message))

export const whole = (key: string, value: number, min: number, max: number): Checked<number> =>
  Number.isInteger(value) && value >= min && value <= max
    ? Effect.succeed(value)
    : invalid(key, `expected a whole number from ${min} to ${max}`)

const millis = (key: string, duration: Duration.DurationInput): Checked<number> =>
  Effect.filterOrElse(
    Effect.succeed(Duration.toMillis(duration)),
    (value) => value >= 1 && value <= 86_400_000,
    () => invalid(key, "expected 0.001 to 86400 seconds")
  )

const each = (
  key: string,
  list: ReadonlyArray<string>,
  isValid: (text: string) => boolean,
  what: string
): Checked<Set<string>> => {
  const wrong = list.find((text) => !isValid(text))
  if (wrong === undefined) return Effect.succeed(new Set(list))
  // What stands before an @ may be a URL's password.
  const shown = wrong.includes("@") ? `item ${list.indexOf(wrong) + 1}, which has an "@",` : quote(wrong)
  return invalid(key, `${shown} is not ${what}`)
}

const lower = (list: ReadonlyArray<string> = []): Array<string> => list.map((text) => text.toLowerCase())

export const hostNames = (list: ReadonlyArray<string>): Checked<Set<string>> =>
  each("hosts", lower(list), (text) => /^(\*|[\w.-]+)$/.test(text), "a host name, with no port")

export const ofTypes = (options: object, rules: Readonly<Record<string, OptionCheck.Rule>>): Checked<void> =>
  Effect.forEach(Object.entries(rules), ([name, rule]) => {
    const problem = OptionCheck.problem(options, { [name]: rule })
    return problem === undefined ? Effect.void : invalid(name, problem)
  }, { discard: true })

const listOf = (what: string, isItem: (item: unknown) => boolean): OptionCheck.Rule => [
  `a list of ${what}`,
  (value) => Array.isArray(value) && [...value].every(isItem)
]

const isText = (value: unknown): boolean => typeof value === "string"
const isContract = (value: unknown): boolean => isObject(value) && isText(value.name) && isObject(value.methods)

export const NUMBER: OptionCheck.Rule = ["a number", (value: unknown): boolean => typeof value === "number"]

export const INFO_RULES: Readonly<Record<keyof Info, OptionCheck.Rule>> = {
  title: OptionCheck.ofType("string"),
  version: OptionCheck.ofType("string")
}

const RULES: Readonly<Record<keyof Options, OptionCheck.Rule>> = {
  expose: listOf("names, contracts and local services", (item) => isText(item) || isContract(item)),
  defaultService: OptionCheck.ofType("string"),
  verifyToken: ["a function, or a method's name", (value) => isText(value) || typeof value === "function"],
  forwardToken: OptionCheck.ofType("boolean"),
  origins: listOf("strings", isText),
  hosts: listOf("strings", isText),
  maxRequestSize: NUMBER,
  maxBatch: NUMBER,
  timeout: OptionCheck.duration,
  readTimeout: OptionCheck.duration,
  ...INFO_RULES
}

export const make = <R>(options: Options<Exposed, R>): Checked<Settings> =>
  Effect.gen(function* () {
    yield* ofTypes(options, RULES)
    const { defaultService, expose = [], forwardToken = true, title, verifyToken, version } = options
    if (typeof verifyToken === "string" && !ExposeList.isMethod(verifyToken)) {
      return yield* invalid("verify_token", `expected ${ExposeList.METHOD}`)
    }
    if (verifyToken !== undefined && !forwardToken) {
      return yield* invalid("forward_token", "a gateway that ignores tokens cannot also verify them")
    }
    const names = yield* each(
      "expose",
      expose.map((exposed) => typeof exposed === "string" ? exposed : exposed.name),
      ExposeList.isPattern,
      ExposeList.PATTERN
    )
    if (names.size === 0) return yield* invalid("expose", "expected the list of the services to serve")
    const isListed = ExposeList.matcher(names)
    const isExposed = (service: string): boolean => MethodName.isName(service) && isListed(service)
    if (defaultService !== undefined && !isExposed(defaultService)) {
      return yield* invalid("default_service", `${quote(defaultService)} is not in "expose"`)
    }
    const isOrigin = (text: string): boolean => /^(\*|[a-z][a-z\d+.-]*:\/\/[^\s/*@?#]+)$/.test(text)
    return {
      expose,
      isExposed,
      defaultService,
      verifyToken: verifyToken as Settings["verifyToken"],
      forwardToken,
      title,
      version,
      origins: yield* each(
        "origins",
        lower(options.origins),
        isOrigin,
        "an origin such as https://shop.example, with no path"
      ),
      hosts: options.hosts && (yield* hostNames(options.hosts)),
      maxRequestSize: yield* whole("max_request_size", options.maxRequestSize ?? 1024 * 1024, 1, MAX_MESSAGE_SIZE),
      maxBatch: yield* whole("max_batch", options.maxBatch ?? 100, 1, MAX_BATCH),
      timeoutMillis: yield* millis("timeout", options.timeout ?? "60 seconds"),
      readMillis: yield* millis("read_timeout", options.readTimeout ?? "10 seconds")
    }
  })
