/** Brokers, routers and clients for tests of routing, all in this process but Mosquitto. */
import { Context, Effect, Layer, Option, Redacted, Schema, Stream } from "effect"
import { execFileSync, spawn } from "node:child_process"
import { readFileSync } from "node:fs"
import { connect, createServer, type Socket } from "node:net"
import { userInfo } from "node:os"
import { join } from "node:path"
import { currentConnection } from "../../src/Bus/Driver.js"
import { Authorization, Broker, Bus, Client, Method, RemoteSession, Router, Service, Worker } from "../../src/index.js"
import { freePort, tempDir } from "./basics.js"
import { ROOT, writeFiles } from "./bkpr.js"
import { embedded, start } from "./buses.js"
import { mosquitto } from "./mosquitto.js"
import { findTool, lacks } from "./tools.js"

export const secret = Redacted.make("secret")

export interface FrontendBroker {
  url: string
  wsUrl: string
  ports: readonly [number, number]
  kill: Effect.Effect<void>
}

/** With the ACLs that Beekeeper deployments have, which allow less than ours in some places and more in others. */
export const embeddedFrontend = (given?: readonly [number, number], limits?: Broker.Limits) =>
  Effect.gen(function* () {
    const users = {
      router: { password: secret, read: ["req/#"], write: ["msg/#", "priv/#"] },
      frontend: { password: secret, read: ["msg/#", "priv/%c"], write: ["req/#"] }
    }
    const ports = given ?? [yield* freePort, yield* freePort] as const
    const listeners = [{ port: ports[0], users }, { port: ports[1], protocol: "ws" as const, users }]
    const { close, context } = yield* start(Broker.layer({ listeners, limits }))
    const { urls } = Context.get(context, Broker.Broker)
    return { url: urls[0], wsUrl: urls[1], ports, kill: close } as FrontendBroker
  })

/** From the files in deploy/, with only their paths and ports changed. */
export const mosquittoFrontend = (given?: readonly [number, number], password = "secret") =>
  Effect.gen(function* () {
    const folder = yield* tempDir
    const ports = given ?? [yield* freePort, yield* freePort] as const
    const deployed = (extension: string) => readFileSync(join(ROOT, `deploy/mosquitto-frontend.${extension}`), "utf8")
    const conf = deployed("conf").replaceAll("/etc/mosquitto", folder)
      .replace("listener 11883", `listener ${ports[0]}`).replace("listener 18080", `listener ${ports[1]}`)
    writeFiles(folder, {
      "mosquitto.conf": `user ${userInfo().username}\n${conf}`,
      "mosquitto-frontend.acl": deployed("acl"),
      "mosquitto-frontend.json": deployed("json"),
      "mosquitto-frontend.passwd": `router:secret\nfrontend:${password}\n`
    })
    execFileSync("mosquitto_passwd", ["-U", join(folder, "mosquitto-frontend.passwd")], { stdio: "ignore" })
    const child = spawn(findTool("mosquitto")!, ["-c", join(folder, "mosquitto.conf")], { stdio: "pipe" })
    const exited = new Promise((resolve) => child.once("close", resolve))
    const kill = Effect.asVoid(Effect.promise(() => (child.kill("SIGKILL"), exited)))
    yield* Effect.addFinalizer(() => kill)
    let log = ""
    yield* Effect.async<void>((resume) => {
      child.stderr.on("data", (chunk) => / running/.test(log += chunk) && resume(Effect.void))
      void exited.then(() => resume(Effect.dieMessage(`Mosquitto did not start:\n${log}`)))
    })
    return { url: `mqtt://127.0.0.1:${ports[0]}`, wsUrl: `ws://127.0.0.1:${ports[1]}`, ports, kill } as FrontendBroker
  })

export const kinds = [
  {
    name: "the embedded broker",
    skip: false,
    frontend: embeddedFrontend,
    backend: (port?: number) => embedded({ port })
  },
  {
    name: "Mosquitto",
    skip: lacks("mosquitto"),
    frontend: mosquittoFrontend,
    backend: (port?: number) => mosquitto({ port })
  }
]

/** A relay to a broker of the test's own, which can hold back what the broker sends, or cut every connection. */
export const relay = (url: string) =>
  Effect.gen(function* () {
    const pairs = new Set<readonly [Socket, Socket]>()
    let isCut = false
    let lag = 0
    const server = createServer((near) => {
      if (isCut) return void near.destroy()
      const far = connect(Number(new URL(url).port), "127.0.0.1")
      const pair = [near.setNoDelay(), far.setNoDelay()] as const
      pairs.add(pair)
      let delivered = Promise.resolve()
      const later = (task: () => void) => {
        const due = lag === 0 ? undefined : new Promise((resolve) => setTimeout(resolve, lag))
        delivered = delivered.then(() => due).then(task)
      }
      near.on("error", () => {}).on("close", () => (pairs.delete(pair), far.end())).pipe(far)
      far.on("error", () => {}).on("data", (chunk) => later(() => near.write(chunk)))
      far.on("close", () => later(() => near.destroy()))
    })
    const drop = () => pairs.forEach((pair) => pair.forEach((socket) => socket.destroy()))
    yield* Effect.async<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void)))
    yield* Effect.addFinalizer(() => Effect.sync(() => (server.close(), drop())))
    const { port } = server.address() as { port: number }
    return {
      url: Object.assign(new URL(url), { port }).href,
      lag: (millis: number) => Effect.sync(() => lag = millis),
      pause: Effect.sync(() => pairs.forEach(([, far]) => far.pause())),
      resume: Effect.sync(() => pairs.forEach(([, far]) => far.resume())),
      drop: Effect.sync(drop),
      cut: Effect.sync(() => (isCut = true, drop())),
      restore: Effect.sync(() => isCut = false)
    }
  })

const anything = { params: Schema.Unknown, result: Schema.Unknown }

export const App = Service.make("app", {
  echo: Method.call(anything),
  whoami: Method.call({ result: Schema.NullOr(Schema.String) }),
  login: Method.call({ params: Schema.String }),
  logout: Method.call(),
  kick: Method.call({ params: Schema.String }),
  wait: Method.call(anything),
  retried: Method.call({ ...anything, idempotent: true }),
  count: Method.stream({ params: Schema.Number, item: Schema.Number }),
  news: Method.notification({ params: Schema.Unknown })
})

export const backendBus = (url: string, number = 1): Bus.Options => ({ url, id: `backend-${number}`, role: "backend" })

export const routerLogin = (url: string, number = 1): Bus.Options => ({
  url,
  id: `frontend-${number}`,
  username: "router",
  password: secret
})

export const clientLogin = (url: string | Array<string>): Bus.Options => ({
  url,
  id: "frontend",
  forwardTo: "backend",
  username: "frontend",
  password: secret
})

/** `wait` and `retried` wait for `latch`, and note what happens to them in `events`. */
export const appWorker = (bus: Bus.Options) =>
  Effect.gen(function* () {
    const latch = yield* Effect.makeLatch()
    const events: Array<string> = []
    const wait = (params: unknown) =>
      Effect.sync(() => events.push(`started ${params}`)).pipe(
        Effect.zipRight(latch.await),
        Effect.onInterrupt(() => Effect.sync(() => events.push(`interrupted ${params}`))),
        Effect.as(params)
      )
    const handlers = Effect.map(Client.make(App), (app) => ({
      echo: (params: unknown) => Effect.succeed(params),
      whoami: (_, { auth }: Worker.Request) => Effect.succeed(Option.getOrNull(Option.map(auth, Redacted.value))),
      login: (name: string) =>
        Effect.orDie(RemoteSession.bind({ auth: Redacted.make(`token-${name}`), address: `frontend.${name}` })),
      logout: () => Effect.orDie(RemoteSession.unbind),
      kick: (name: string) =>
        app.news("farewell", { address: `frontend.${name}` }).pipe(
          Effect.zipRight(RemoteSession.unbindAddress(`frontend.${name}`)),
          Effect.orDie
        ),
      wait,
      retried: wait,
      count: (to: number) => Stream.rechunk(Stream.range(1, to), 1)
    }))
    const { close, context } = yield* start(
      Worker.layer(App, handlers).pipe(
        Layer.provide(Authorization.allowAll),
        Layer.provideMerge(Bus.layer(bus))
      )
    )
    const run = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provide(effect, context)
    return { latch, events, close, run, app: yield* run(Client.make(App)), bus: Context.get(context, Bus.Bus) }
  })

export const router = (bus: Bus.Options, options: Router.Options) =>
  start(Layer.provide(Router.layer({ shutdownWait: 0, rateLimit: 0, ...options }), Bus.layer(bus)))

/** A remote client, which collects the `news` that it receives. */
export const client = (url: string | Array<string>) =>
  Effect.gen(function* () {
    const { close, context } = yield* start(Bus.layer(clientLogin(url)))
    const run = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provide(effect, context)
    const app = yield* run(Client.make(App))
    const news: Array<unknown> = []
    yield* Effect.forkScoped(Stream.runForEach(yield* app.news.listen, (item) => Effect.sync(() => news.push(item))))
    const bus = Context.get(context, Bus.Bus)
    return { app, bus, close, news, run, id: Redacted.value(bus.clientId), connection: yield* run(currentConnection) }
  })

/** One backend with its worker, one frontend, and some routers. */
export const site = (kind = kinds[0]!, options: Router.Options = {}, count = 1) =>
  Effect.gen(function* () {
    const [backend, frontend] = [yield* kind.backend(), yield* kind.frontend()]
    const worker = yield* appWorker(backendBus(backend.url))
    const addRouter = (more: Router.Options = {}, backendUrl = backend.url) =>
      router(backendBus(backendUrl), { frontends: [routerLogin(frontend.url)], ...options, ...more })
    const routers = yield* Effect.all(Array.from({ length: count }, () => addRouter()), { concurrency: "unbounded" })
    return { backend, frontend, worker, routers, addRouter, client: client(frontend.url) }
  })

export const tagOf = <A, E extends { _tag: string }, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(effect), ({ _tag }) => _tag)

export const range = (length: number) => Array.from({ length }, (_, index) => index)

/** Enough calls at once that every router takes one. */
export const identities = (app) =>
  Effect.map(Effect.forEach(range(12), () => app.whoami(), { concurrency: 12 }), (all) => [...new Set(all)])
