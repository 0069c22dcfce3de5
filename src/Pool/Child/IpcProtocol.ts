/** What a pool and its worker processes tell each other, as JSON over Node's IPC channel. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import type { BusOptions } from "../../Bus/BusOptions.js"
import type { Format } from "../../Worker/Logging/LogFormat.js"
import type { WorkerSpec } from "../Config/PoolConfig.js"

/** A worker runs the copy of this package that its project has installed, which need not be the pool's. */
export const VERSION = 1

/** The pool's message to a new process. It carries the config, so that a file edited since cannot break a respawn. */
export interface Start {
  readonly version: number
  readonly pool: string
  readonly configDir: string
  readonly worker: WorkerSpec
  readonly source: Source
  readonly bus: BusAsJson
  readonly format: Format
  /** Milliseconds between heartbeats. */
  readonly pulse: number
}

export type Source =
  | { readonly _tag: "BuiltIn" }
  | { readonly _tag: "File", readonly path: string }
  /** `from` is the real folder whose node_modules has it. */
  | { readonly _tag: "Package", readonly name: string, readonly from?: string | undefined }

export const isTypeScript = (path: string): boolean => /\.([cm]?ts|tsx)$/.test(path)

/** All that it takes to load a worker's module. */
export type ModuleRequest = Pick<Start, "configDir" | "source" | "worker">

export const isModuleRequest = (message: unknown): message is ModuleRequest =>
  Predicate.isRecord(message) && Predicate.isString(message.configDir) && Predicate.isRecord(message.source)
  && Predicate.isRecord(message.worker)

export const isStart = (message: unknown): message is Start =>
  Predicate.hasProperty(message, "version") && Predicate.isNumber(message.version) && isModuleRequest(message)

/** To a spare process, ahead of `Start`: its worker will be TypeScript. */
export const PREPARE = { bkpr: "prepare" } as const

export const isPrepare = (message: unknown): boolean => Predicate.isRecord(message) && message.bkpr === PREPARE.bkpr

/** From the process. The key is our own, since the worker's code can use the channel too. */
const Report = Schema.Union(
  // `waiting` asks for `Start` again.
  Schema.Struct({ bkpr: Schema.Literal("waiting", "ready", "stopped") }),
  Schema.Struct({ bkpr: Schema.Literal("beat"), memory: Schema.Number }),
  Schema.Struct({ bkpr: Schema.Literal("failed"), error: Schema.String }),
  // How many accepted requests the process has dropped so far. A process of an earlier release does not send it.
  Schema.Struct({ bkpr: Schema.Literal("given up"), total: Schema.NonNegativeInt })
)
export type Report = typeof Report.Type
export const isReport = Schema.is(Report)

/** Begins each line of the worker's logger on stdout. Any other line is stray output, for the pool to format. */
export const LOG_LINE_PREFIX = "\x1e"

/** Milliseconds past the grace period for a worker to release its resources, before it is killed. */
export const CLEANUP_MILLIS = 5000

const reveal = (secret: string | Redacted.Redacted | undefined): string | undefined =>
  Redacted.isRedacted(secret) ? Redacted.value(secret) : secret

const hide = (text: string | undefined): Redacted.Redacted | undefined =>
  text === undefined ? undefined : Redacted.make(text)

const millis = (duration: Duration.DurationInput | undefined): number | undefined =>
  duration === undefined ? undefined : Duration.toMillis(duration)

type BusAsJson = Omit<BusOptions, "password" | "authSalt" | "tls"> & {
  readonly password: string | undefined
  readonly authSalt: string | undefined
  readonly tls: (Omit<NonNullable<BusOptions["tls"]>, "key"> & { readonly key: string | undefined }) | undefined
}

/** As plain JSON, secrets included. */
export const busToJson = (bus: BusOptions): BusAsJson => ({
  ...bus,
  url: bus.url && [bus.url].flat().map((url) => reveal(url)!),
  password: reveal(bus.password),
  authSalt: reveal(bus.authSalt),
  tls: bus.tls && { ...bus.tls, key: reveal(bus.tls.key) },
  timeout: millis(bus.timeout),
  keepAlive: millis(bus.keepAlive)
})

export const busFromJson = (bus: BusAsJson): BusOptions => ({
  ...bus,
  password: hide(bus.password),
  authSalt: hide(bus.authSalt),
  tls: bus.tls && { ...bus.tls, key: hide(bus.tls.key) }
})

/** Gives a built-in worker a secret that is the same in each of its processes, for as long as the pool runs. */
export const SEED_VARIABLE = "BEEKEEPER_POOL_SEED"
