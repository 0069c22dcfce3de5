/** The options of a bus, as users give them. */
import type * as Duration from "effect/Duration"
import type * as Redacted from "effect/Redacted"

/** Certificates and keys are PEM text. */
export interface TlsOptions {
  /** The authority to trust, in place of the system's. */
  readonly ca?: string | undefined
  /** A client certificate, with its `key`. */
  readonly cert?: string | undefined
  readonly key?: Redacted.Redacted | undefined
  /** The name that the broker's certificate must carry. Default: the host. */
  readonly serverName?: string | undefined
  /** `false` accepts any certificate. Default: `true`. */
  readonly verify?: boolean | undefined
}

/** Where a bus is, and how to behave on it. */
export interface BusOptions {
  /** Default: `"backend"`. */
  readonly id?: string | undefined
  /** The part of each topic that buses of one kind share. Default: the `id`. */
  readonly role?: string | undefined
  /**
   * `mqtt://`, `mqtts://`, `ws://` or `wss://`, which may hold a user and a password. A list is a cluster, tried
   * in random order. Default: `"mqtt://localhost:1883"`.
   */
  readonly url?: string | Redacted.Redacted | ReadonlyArray<string | Redacted.Redacted> | undefined
  /** For `mqtts://` and `wss://`. */
  readonly tls?: TlsOptions | undefined
  readonly username?: string | undefined
  readonly password?: Redacted.Redacted | undefined
  /**
   * How long the first connection is tried for, and how long a publish or a subscribe waits for the broker.
   * 0 tries the first connection for ever, and leaves the other waits at the default. Default: 30 seconds.
   */
  readonly timeout?: Duration.DurationInput | undefined
  /**
   * Whole seconds; 0 turns it off. Each side gives the other up after a silence of one and a half times this. By
   * default the broker waits 90 seconds for this process, which waits 30 for the broker.
   */
  readonly keepAlive?: Duration.DurationInput | undefined
  /** Acknowledge messages in the order of their arrival, for a broker that insists on it. Default: `false`. */
  readonly orderedAcks?: boolean | undefined
  /** The salt of the built-in services' tokens. Default: the `id`. */
  readonly authSalt?: Redacted.Redacted | undefined
  /** Send every call and notification through the routers to buses of this role. */
  readonly forwardTo?: string | undefined
}
