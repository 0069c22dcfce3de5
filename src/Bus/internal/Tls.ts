/** A client's TLS options as Node takes them. Only those who use TLS load it. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Net from "node:net"
import type * as Tls from "node:tls"
import { type BusError, invalid } from "../BusError.js"
import type { TlsOptions } from "../BusOptions.js"

export const secureOptions = (host: string, options: TlsOptions = {}): Effect.Effect<Tls.ConnectionOptions, BusError> =>
  Effect.tryMap(Effect.promise(() => import("node:tls")), {
    try: (tls) => ({
      secureContext: tls.createSecureContext({
        ca: options.ca,
        cert: options.cert,
        key: options.key && Redacted.value(options.key)
      }),
      servername: options.serverName ?? (Net.isIP(host) === 0 ? host : undefined),
      rejectUnauthorized: options.verify ?? true
    }),
    catch: (cause) => invalid(`The TLS certificate or key cannot be used: ${String(cause)}`)
  })
