/** The options of a bus, as users give them. */
import type * as Duration from "effect/Duration"
import type * as Redacted from "effect/Redacted"

/**
 * TLS settings for a connection to a broker or a server. You need them only for a private authority or a client
 * certificate. Certificates and keys are PEM text, not paths.
 */
export interface TlsOptions {
  /** The authority to trust, in place of the system's. */
  readonly ca?: string | undefined
  /** A client certificate, with its `key`. */
  readonly cert?: string | undefined
  /** The private key of `cert`. */
  readonly key?: Redacted.Redacted | undefined
  /** The name that the server's certificate must carry. Default: the URL's host. */
  readonly serverName?: string | undefined
  /** `false` accepts any certificate, so anyone could pose as the server. Default: `true`. */
  readonly verify?: boolean | undefined
}

/** The options of `Bus.layer`. Pass them in place of a URL to set a login, TLS, a role or timeouts. */
export interface BusOptions {
  /** The name of this bus, as `bus_id` is in `bus.config.json`. Default: `"backend"`. */
  readonly id?: string | undefined
  /**
   * The kind of bus. It is part of each request's topic, so clients and workers must agree on it. Default: the `id`.
   */
  readonly role?: string | undefined
  /**
   * `mqtt://`, `mqtts://`, `ws://` or `wss://`, which may hold a user and a password. A list is a cluster, tried
   * in random order. Default: `"mqtt://localhost:1883"`.
   */
  readonly url?: string | Redacted.Redacted | ReadonlyArray<string | Redacted.Redacted> | undefined
  /** A private authority or a client certificate, for `mqtts://` and `wss://`. */
  readonly tls?: TlsOptions | undefined
  /** The user to log in to the broker as. Default: the one in the URL, if any. */
  readonly username?: string | undefined
  /** That user's password. Default: the one in the URL, if any. */
  readonly password?: Redacted.Redacted | undefined
  /**
   * How long the first connection is tried for, and how long a publish or a subscribe waits for the broker.
   * 0 tries the first connection for ever, and leaves the other waits at the default. Default: 30 seconds.
   */
  readonly timeout?: Duration.DurationInput | undefined
  /**
   * The MQTT keep-alive, in whole seconds; 0 turns it off. Each side drops the connection after a silence of one and a
   * half times this. By default, the broker waits 90 seconds for this process, which waits 30 for the broker.
   */
  readonly keepAlive?: Duration.DurationInput | undefined
  /** Acknowledge messages in the order of their arrival, for a broker that insists on it. Default: `false`. */
  readonly orderedAcks?: boolean | undefined
  /**
   * The secret from which the built-in services' tokens are made. It must match the pool's `auth_salt`. Default: the
   * `id`.
   */
  readonly authSalt?: Redacted.Redacted | undefined
  /** Makes this program a remote client: its requests go through the routers to buses of this role. */
  readonly forwardTo?: string | undefined
}
