/** The engine's listeners: ports, TLS, and the bounds on a socket that has not reached the engine yet. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { X509Certificate } from "node:crypto"
import { once } from "node:events"
import * as Net from "node:net"
import type * as Tls from "node:tls"
import { ListenError } from "../ListenError.js"
import * as NodeSocket from "../Mqtt/Socket/NodeSocket.js"
import { optionProblem } from "./BrokerOptionCheck.js"
import type { Listener, Options, TlsOptions } from "./BrokerOptions.js"
import * as Engine from "./Engine.js"
import { LINGER, resolve } from "./Limits.js"
import * as PasswordLogin from "./PasswordLogin.js"
import { type Access, allowAll } from "./TopicAcl.js"

const DEFAULT_PORTS = { mqtt: 1883, mqtts: 8883, ws: 8083, wss: 8084 }

/** Room above `maxConnections` for sockets that are connecting, or being told that there is no room. */
const SPARE_SOCKETS = 1024

const EXPLANATIONS: Record<string, string> = {
  EADDRINUSE: "the address is in use",
  EADDRNOTAVAIL: "this machine has no such address",
  EACCES: "permission denied",
  ENOTFOUND: "the host name is unknown"
}

const failure = (what: string) => (cause: unknown): ListenError => {
  const code = cause instanceof Error && "code" in cause ? String(cause.code) : "EINVAL"
  const text = EXPLANATIONS[code] ?? (cause instanceof Error ? cause.message : String(cause))
  const why = code.startsWith("ERR_OSSL") ? `the TLS certificate, key or authority is not usable (${text})` : text
  return new ListenError({ message: `The broker cannot ${what}: ${why}`, code, cause })
}

const authority = (host: string, port: number): string => `${Net.isIPv6(host) ? `[${host}]` : host}:${port}`

const peerOf = (stream: Net.Socket): string => authority(stream.remoteAddress ?? "unknown", stream.remotePort ?? 0)

/** Names a TCP connection. Node offers no other link from a TLS socket to the socket under it. */
const connectionOf = (stream: Net.Socket): string => `${peerOf(stream)} ${stream.localAddress}`

const tlsOptions = ({ ca, cert, key }: TlsOptions): Tls.TlsOptions => {
  // Node accepts each of these without an error, and then fails every handshake.
  if (cert === "" || Redacted.value(key) === "") throw new RangeError("the TLS certificate or key is empty")
  if (ca !== undefined) new X509Certificate(ca)
  return { cert, key: Redacted.value(key), ca, requestCert: ca !== undefined, rejectUnauthorized: true }
}

const createServer = async (
  listener: Listener,
  engine: Engine.Engine,
  sockets: Set<Net.Socket>
): Promise<Net.Server> => {
  const login = listener.users === undefined ? allowAll.login : PasswordLogin.login(listener.users)
  const tls = listener.tls && tlsOptions(listener.tls)
  const handshakes = new Map<string, NodeJS.Timeout>()
  const admit = (stream: Net.Socket): Access => {
    clearTimeout(handshakes.get(connectionOf(stream)))
    return { peer: peerOf(stream), login }
  }
  const onStream = (stream: Net.Socket): void => engine.accept(NodeSocket.fromStream(stream), admit(stream))

  const server: Net.Server = listener.protocol === "ws"
    ? (await import("./WebSocketServer.js")).create(listener, tls, engine, admit)
    : tls === undefined ? Net.createServer(onStream) : (await import("node:tls")).createServer(tls, onStream)

  server.maxConnections = engine.limits.maxConnections + SPARE_SOCKETS
  server.prependListener("connection", (stream: Net.Socket) => {
    const name = connectionOf(stream)
    const deadline = setTimeout(() => stream.destroy(), engine.limits.connectTimeout)
    handshakes.set(name, deadline)
    sockets.add(stream)
    // A client with no MQTT keep-alive would otherwise stay for ever after its host went away.
    stream.setKeepAlive(true, 60_000).once("close", () => {
      clearTimeout(deadline)
      if (handshakes.get(name) === deadline) handshakes.delete(name)
      sockets.delete(stream)
    })
  })
  const warn = (text: string): void => engine.log.warn("refused connections", () => text)
  server.on("drop", () => warn("refused a connection: too many sockets are open"))
  server.on("tlsClientError", (error: NodeJS.ErrnoException) => warn(`a TLS handshake failed: ${error.code}`))
  server.on("error", (error) => server.listening && warn(`could not accept a connection: ${error.message}`))
  return server
}

/** Returns the listener's URL. */
const listen = (
  listener: Listener,
  engine: Engine.Engine,
  sockets: Set<Net.Socket>
): Effect.Effect<string, ListenError, Scope.Scope> => {
  const { host = "127.0.0.1", protocol = "mqtt" } = listener
  const scheme = listener.tls === undefined ? protocol : `${protocol}s` as const
  const port = listener.port ?? DEFAULT_PORTS[scheme]
  const start = async (): Promise<Net.Server> => {
    if (protocol !== "mqtt" && protocol !== "ws") throw new RangeError(`the protocol must be "mqtt" or "ws"`)
    // Node reads an empty host as every interface.
    if (host === "") throw new RangeError("the host is empty")
    const server = await createServer(listener, engine, sockets)
    await once(server.listen({ host, port, backlog: 4096 }), "listening")
    return server
  }
  return Effect.tryPromise({ try: start, catch: failure(`listen on ${scheme}://${authority(host, port)}`) }).pipe(
    Effect.acquireRelease((server) => Effect.sync(() => server.close())),
    Effect.map((server) => {
      const bound = server.address() as Net.AddressInfo
      return `${scheme}://${authority(bound.address, bound.port)}`
    })
  )
}

/** On the real clock, which is the one that sockets follow. */
const closeAll = async (sockets: ReadonlySet<Net.Socket>): Promise<void> => {
  const deadline = setTimeout(() => sockets.forEach((stream) => stream.destroy()), LINGER)
  await Promise.all([...sockets].map((stream) => new Promise((closed) => stream.once("close", closed))))
  clearTimeout(deadline)
}

export const serve = (
  options: Options
): Effect.Effect<{ readonly url: string, readonly urls: ReadonlyArray<string> }, ListenError, Scope.Scope> =>
  Effect.gen(function* () {
    const problem = optionProblem(options)
    if (problem !== undefined) return yield* failure("start")(problem)
    const { limits, listeners = [{}] } = options
    yield* Effect.try({ try: () => resolve(limits), catch: failure("start") })
    if (listeners.length === 0) return yield* failure("start")("it has no listener")
    // Released in reverse: the ports close, the engine sends DISCONNECT, and then the sockets get a moment to close.
    const sockets = new Set<Net.Socket>()
    yield* Effect.addFinalizer(() => Effect.promise(() => closeAll(sockets)))
    const engine = yield* Engine.make(limits)
    const urls = yield* Effect.forEach(listeners, (listener) => listen(listener, engine, sockets))
    return { url: urls[0]!, urls }
  })
