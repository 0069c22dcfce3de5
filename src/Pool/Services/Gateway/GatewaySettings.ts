/** A gateway's options, checked and with their defaults. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import { duration, listOf, ofType, problem, type Rule } from "../../../Bus/internal/OptionCheck.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import { isObject, MAX_BATCH } from "../../../Rpc/Codec/RpcMessage.js"
import type { Info } from "../../../Rpc/Description/OpenRpc.js"
import * as ExposeList from "../../../Rpc/internal/ExposeList.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { NotAuthorized, NotLoggedIn } from "../../../Rpc/RpcError.js"
import type { Service } from "../../../Rpc/Service.js"
import type { Rules } from "../../Http/CrossSiteCheck.js"
import type { Limits } from "../../Http/RequestBody.js"
import { type Checked, hosts, invalid, origins, setOf, wholeNumber } from "../internal/SettingCheck.js"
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

export interface Settings extends Info, Limits, Rules, Pick<Options, "expose" | "defaultService"> {
  readonly isExposed: (service: string) => boolean
  /** A function's other services are those of the context that the gateway is built in. */
  readonly verifyToken: VerifyToken<Scope.Scope> | string | undefined
  readonly forwardToken: boolean
  readonly maxBatch: number
  readonly timeoutMillis: number
}

const millis = (key: string, input: Duration.DurationInput): Checked<number> => {
  const value = Duration.toMillis(input)
  return value >= 1 && value <= 86_400_000 ? Effect.succeed(value) : invalid(key, "expected 0.001 to 86400 seconds")
}

/** Fails with the name of the first option that has the wrong type. */
export const checkTypes = (options: object, rules: Readonly<Record<string, Rule>>): Checked<void> =>
  Effect.forEach(Object.entries(rules), ([name, rule]) => {
    const message = problem(options, { [name]: rule })
    return message === undefined ? Effect.void : invalid(name, message)
  })

const isExposable = (item: unknown): boolean =>
  typeof item === "string" || (isObject(item) && typeof item.name === "string" && isObject(item.methods))

export const INFO_RULES: Readonly<Record<keyof Info, Rule>> = { title: ofType("string"), version: ofType("string") }

const RULES: Readonly<Record<keyof Options, Rule>> = {
  expose: listOf("names, contracts and local services", ["a service", isExposable]),
  defaultService: ofType("string"),
  verifyToken: ["a function, or a method's name", (value) => typeof value === "string" || typeof value === "function"],
  forwardToken: ofType("boolean"),
  origins: listOf("strings", ofType("string")),
  hosts: listOf("strings", ofType("string")),
  maxRequestSize: ofType("number"),
  maxBatch: ofType("number"),
  timeout: duration,
  readTimeout: duration,
  ...INFO_RULES
}

export const make = <R>(options: Options<Exposed, R>): Checked<Settings> =>
  Effect.gen(function* () {
    yield* checkTypes(options, RULES)
    const { defaultService, expose = [], forwardToken = true, maxBatch = 100, maxRequestSize = 1024 * 1024 } = options
    const verifyToken = options.verifyToken as Settings["verifyToken"]
    if (typeof verifyToken === "string" && !ExposeList.isMethod(verifyToken)) {
      return yield* invalid("verify_token", `expected ${ExposeList.METHOD}`)
    }
    if (verifyToken !== undefined && !forwardToken) {
      return yield* invalid("forward_token", "a gateway that ignores tokens cannot also verify them")
    }
    if (expose.length === 0) return yield* invalid("expose", "expected the list of the services to serve")
    const names = expose.map((exposed) => typeof exposed === "string" ? exposed : exposed.name)
    const isListed = ExposeList.matcher(yield* setOf("expose", names, ExposeList.isPattern, ExposeList.PATTERN))
    const isExposed = (service: string): boolean => MethodName.isName(service) && isListed(service)
    if (defaultService !== undefined && !isExposed(defaultService)) {
      return yield* invalid("default_service", `${quote(defaultService)} is not in "expose"`)
    }
    return {
      expose,
      isExposed,
      defaultService,
      verifyToken,
      forwardToken,
      title: options.title,
      version: options.version,
      origins: yield* origins(options.origins),
      hosts: options.hosts && (yield* hosts(options.hosts)),
      maxRequestSize: yield* wholeNumber("max_request_size", maxRequestSize, 1, MAX_MESSAGE_SIZE),
      maxBatch: yield* wholeNumber("max_batch", maxBatch, 1, MAX_BATCH),
      timeoutMillis: yield* millis("timeout", options.timeout ?? "60 seconds"),
      readMillis: yield* millis("read_timeout", options.readTimeout ?? "10 seconds")
    }
  })
