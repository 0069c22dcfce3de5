/** What a pool and its worker processes tell each other, as JSON over Node's IPC channel. */
import * as Duration from "effect/Duration"
import * as Redacted from "effect/Redacted"
import type { BusOptions } from "../../Bus/BusOptions.js"
import type { Format } from "../../Worker/LogFormat.js"
import type { WorkerSpec } from "../PoolConfig.js"

/** A worker runs the copy of this package that its project has installed, which need not be the pool's. */
export const VERSION = 1

/** The pool's only message. It carries the config, so that a file edited since cannot break a respawn. */
export interface Start {
  readonly version: number
  readonly pool: string
  readonly configDir: string
  readonly worker: WorkerSpec
  readonly source: Source
  readonly bus: Exposed
  readonly format: Format
  /** Milliseconds between heartbeats. */
  readonly pulse: number
}

export type Source =
  | { readonly _tag: "BuiltIn" }
  | { readonly _tag: "File", readonly path: string }
  | { readonly _tag: "Package", readonly name: string }

/** Under a key of our own, since the worker's code can use the channel too. */
export type Report =
  | { readonly bkpr: "ready" }
  | { readonly bkpr: "beat", readonly memory: number }
  | { readonly bkpr: "stopped" }
  | { readonly bkpr: "failed", readonly error: string }

/** Begins each line of the worker's logger on stdout. Any other line is stray output, for the pool to format. */
export const MARK = "\x1e"

/** Milliseconds past the grace period for a worker to release its resources, before it is killed. */
export const RELEASE_TIME = 5000

const reveal = (secret: string | Redacted.Redacted | undefined): string | undefined =>
  Redacted.isRedacted(secret) ? Redacted.value(secret) : secret

const hide = (text: string | undefined): Redacted.Redacted | undefined =>
  text === undefined ? undefined : Redacted.make(text)

const millis = (duration: Duration.DurationInput | undefined): number | undefined =>
  duration === undefined ? undefined : Duration.toMillis(duration)

type Exposed = Omit<BusOptions, "password" | "authSalt" | "tls"> & {
  readonly password: string | undefined
  readonly authSalt: string | undefined
  readonly tls: (Omit<NonNullable<BusOptions["tls"]>, "key"> & { readonly key: string | undefined }) | undefined
}

/** As plain JSON, secrets included. */
export const exposeBus = (bus: BusOptions): Exposed => ({
  ...bus,
  url: bus.url && [bus.url].flat().map((url) => reveal(url)!),
  password: reveal(bus.password),
  authSalt: reveal(bus.authSalt),
  tls: bus.tls && { ...bus.tls, key: reveal(bus.tls.key) },
  timeout: millis(bus.timeout),
  keepAlive: millis(bus.keepAlive)
})

export const restoreBus = (bus: Exposed): BusOptions => ({
  ...bus,
  password: hide(bus.password),
  authSalt: hide(bus.authSalt),
  tls: bus.tls && { ...bus.tls, key: hide(bus.tls.key) }
})

/** Gives a built-in worker a secret that is the same in each of its processes, for as long as the pool runs. */
export const SEED_VARIABLE = "BEEKEEPER_POOL_SEED"
