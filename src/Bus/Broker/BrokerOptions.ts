/** The options of `Broker.layer`. */
import type * as Redacted from "effect/Redacted"
import type { Limits } from "./Limits.js"

/**
 * One login in a listener's `users`. Use `read` and `write` to keep untrusted clients to their own topics; in them,
 * `%c` stands for the client id and `%u` for the user name.
 */
export interface User {
  /** The password that a client must give with this user's name. */
  readonly password: Redacted.Redacted
  /** Topic filters that the user may receive from. Default: everything. */
  readonly read?: ReadonlyArray<string> | undefined
  /** Topic filters that the user may publish to. Default: everything. */
  readonly write?: ReadonlyArray<string> | undefined
}

/**
 * The certificate with which a listener serves `mqtts://` or `wss://`. Certificates and keys are PEM text, not paths.
 * For the client's side, see `Bus.TlsOptions`.
 */
export interface TlsOptions {
  /** The broker's certificate. */
  readonly cert: string
  /** The private key of `cert`. */
  readonly key: Redacted.Redacted
  /** With it, each client must show a certificate that this authority signed. */
  readonly ca?: string | undefined
}

/** One port of the broker. Use several to serve both TCP and WebSocket, or to give each port its own logins. */
export interface Listener {
  /** The address to listen on. Default: `"127.0.0.1"`, which only this machine can reach. */
  readonly host?: string | undefined
  /** The port; 0 takes a free one. Default: 1883, or 8883 with `tls`; for `"ws"`, 8083 and 8084. */
  readonly port?: number | undefined
  /** `"mqtt"` is plain TCP, and `"ws"` is WebSocket, which browsers need. Default: `"mqtt"`. */
  readonly protocol?: "mqtt" | "ws" | undefined
  /** The certificate with which to encrypt this port. Default: no encryption. */
  readonly tls?: TlsOptions | undefined
  /** The logins, by user name. Without it, any login is accepted and may use every topic. */
  readonly users?: Readonly<Record<string, User>> | undefined
  /**
   * For `"ws"`: the origins whose pages may connect, such as `"https://example.com"`, or `"*"`. Default: any on a
   * listener with `users`, and otherwise only pages from this machine.
   */
  readonly origins?: ReadonlyArray<string> | undefined
}

/** The options of `Broker.layer`: where it listens, who may log in, and its limits. */
export interface Options {
  /** The ports to serve, which all lead to the same bus. Default: one, on `127.0.0.1:1883`. */
  readonly listeners?: ReadonlyArray<Listener> | undefined
  /** Overrides the limits on the broker's connections, queues and memory. */
  readonly limits?: Limits | undefined
}
