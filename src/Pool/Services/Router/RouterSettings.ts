/** Reads and checks a router's settings: from its options, or else from the pool's config, or else the defaults. */
import * as Config from "effect/Config"
import * as ConfigError from "effect/ConfigError"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as HashMap from "effect/HashMap"
import { MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import * as OptionCheck from "../../../Bus/internal/OptionCheck.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as CustomProperties from "../../../Rpc/internal/CustomProperties.js"
import * as ExposeList from "../../../Rpc/internal/ExposeList.js"
import * as OtherBuses from "../../../Worker/internal/OtherBuses.js"
import { list, optional } from "../internal/WorkerSettings.js"
import type { Options } from "./RouterOptions.js"

export interface Settings {
  readonly frontendRole: string
  readonly isExposed: (service: string) => boolean
  readonly forwardedProperties: ReadonlySet<string>
  readonly sessionSeconds: number
  readonly sessionFile: string | false | undefined
  readonly shutdownMillis: number
  readonly maxRequestSize: number
  readonly rateLimit: number
  readonly anonymousRateLimit: number
}

type Read<A> = Effect.Effect<A, ConfigError.ConfigError>

const invalid = (key: string, message: string): Read<never> => Effect.fail(ConfigError.InvalidData([key], message))

const strings = OptionCheck.listOf("strings", OptionCheck.ofType("string"))

const OPTION_RULES: Readonly<Record<keyof Options, OptionCheck.Rule>> = {
  frontendRole: OptionCheck.ofType("string"),
  frontends: OtherBuses.listRule,
  backends: OtherBuses.listRule,
  expose: strings,
  forwardProperties: strings,
  sessionTimeout: OptionCheck.duration,
  sessionFile: ["a path, or false", (value) => value === false || typeof value === "string"],
  shutdownWait: OptionCheck.duration,
  maxRequestSize: OptionCheck.ofType("number"),
  rateLimit: OptionCheck.ofType("number"),
  anonymousRateLimit: OptionCheck.ofType("number")
}

const number = (key: string, given: number | undefined, fallback: number, min: number, max: number): Read<number> =>
  Effect.flatMap(
    given === undefined ? Config.withDefault(Config.number(key), fallback) : Effect.succeed(given),
    (value) => value >= min && value <= max ? Effect.succeed(value) : invalid(key, `expected ${min} to ${max}`)
  )

const seconds = (duration: Duration.DurationInput | undefined): number | undefined =>
  duration === undefined ? undefined : Duration.toSeconds(duration)

const exposure = (patterns: ReadonlyArray<string> | undefined): Read<Settings["isExposed"]> => {
  const wrong = patterns?.find((pattern) => !ExposeList.isPattern(pattern))
  return wrong === undefined
    ? Effect.succeed(ExposeList.matcher(patterns))
    : invalid("expose", `${quote(wrong)} is not ${ExposeList.PATTERN}`)
}

const propertyNames = (names: ReadonlyArray<string>): Read<ReadonlySet<string>> => {
  const problem = names.map(CustomProperties.nameProblem).find((each) => each !== undefined)
  return problem === undefined ? Effect.succeed(new Set(names)) : invalid("forward_properties", problem)
}

/** `Config` reads an object as nothing, which for `expose` would be every service. */
const strictList = (key: string): Read<ReadonlyArray<string> | undefined> =>
  Effect.gen(function* () {
    const given = yield* list(key)
    if (given !== undefined) return given
    const members = yield* optional(Config.hashMap(Config.succeed(true), key))
    return members === undefined || HashMap.isEmpty(members) ? undefined : yield* invalid(key, "expected a list")
  })

export const make = (options: Options, backendRole: string): Read<Settings> =>
  Effect.gen(function* () {
    const problem = OptionCheck.problem(options, OPTION_RULES)
    if (problem !== undefined) return yield* invalid("Router.layer", problem)
    const frontendRole = options.frontendRole ?? (yield* optional(Config.string("frontend_role"))) ?? "frontend"
    if (!/^[\w-]{1,100}$/.test(frontendRole) || frontendRole === backendRole) {
      return yield* invalid("frontend_role", `expected a bus role other than the router's own, ${quote(backendRole)}`)
    }
    const file = options.sessionFile ?? (yield* optional(Config.string("session_file")))
    return {
      frontendRole,
      isExposed: yield* exposure(options.expose ?? (yield* strictList("expose"))),
      forwardedProperties: yield* propertyNames(
        options.forwardProperties ?? (yield* strictList("forward_properties")) ?? []
      ),
      sessionSeconds: yield* number("session_timeout", seconds(options.sessionTimeout), 1800, 0.1, 366 * 86_400),
      sessionFile: file === "false" || file === "0" ? false : file,
      shutdownMillis: 1000 * (yield* number("shutdown_wait", seconds(options.shutdownWait), 2, 0, 86_400)),
      maxRequestSize: yield* number("max_request_size", options.maxRequestSize, 1024 * 1024, 1, MAX_MESSAGE_SIZE),
      rateLimit: yield* number("rate_limit", options.rateLimit, 200, 0, 1e9),
      anonymousRateLimit: yield* number("anonymous_rate_limit", options.anonymousRateLimit, 5000, 0, 1e9)
    }
  })
