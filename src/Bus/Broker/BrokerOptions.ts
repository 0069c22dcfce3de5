/** The options of `Broker.layer`. */
import type * as Redacted from "effect/Redacted"
import type { Limits } from "./Limits.js"

/** A login. In `read` and `write`, `%c` stands for the client id and `%u` for the user name. */
export interface User {
  readonly password: Redacted.Redacted
  /** Topic filters that the user may receive from. Default: everything. */
  readonly read?: ReadonlyArray<string> | undefined
  /** Topic filters that the user may publish to. Default: everything. */
  readonly write?: ReadonlyArray<string> | undefined
}

/** Certificates and keys are PEM text. */
export interface TlsOptions {
  readonly cert: string
  readonly key: Redacted.Redacted
  /** With it, each client must show a certificate that this authority signed. */
  readonly ca?: string | undefined
}

/** A port that the broker serves. */
export interface Listener {
  /** Default: `"127.0.0.1"`. */
  readonly host?: string | undefined
  /** 0 takes a free one. Default: 1883, or 8883 with `tls`; for `"ws"`, 8083 and 8084. */
  readonly port?: number | undefined
  /** Default: `"mqtt"`. */
  readonly protocol?: "mqtt" | "ws" | undefined
  readonly tls?: TlsOptions | undefined
  /** By name. Without it, any login is accepted and may use every topic. */
  readonly users?: Readonly<Record<string, User>> | undefined
  /**
   * For `"ws"`: the origins whose pages may connect, such as `"https://example.com"`, or `"*"`. Default: any on a
   * listener with `users`, and otherwise only pages from this machine.
   */
  readonly origins?: ReadonlyArray<string> | undefined
}

/** What `layer` takes. */
export interface Options {
  /** They all lead to one bus. Default: one, on 127.0.0.1:1883. */
  readonly listeners?: ReadonlyArray<Listener> | undefined
  readonly limits?: Limits | undefined
}
