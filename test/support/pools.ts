/** A project with one pool, "app", whose worker does what a test tells it to. */
import { Effect, Layer, Logger, LogLevel, Redacted } from "effect"
import { existsSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { Bus, Client } from "../../src/index.js"
import { eventually, freePort } from "./basics.js"
import { type Files, project } from "./bkpr.js"
import { mosquitto } from "./mosquitto.js"

/** Valid as JavaScript and as TypeScript. It notes what happens in events.txt, as "PID EVENT". */
export const workerSource = (version = "v1", preamble = "") => `
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { Authorization, Method, Service, Worker } from "effect-beekeeper"
import { appendFileSync, existsSync } from "node:fs"
${preamble}
const note = (event) => Effect.sync(() => appendFileSync("events.txt", process.pid + " " + event + "\\n"))
const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })
const idle = Method.stream({ item: Schema.Number })
const Probe = Service.make("probe", { who: any, work: any, wait: any, setting: any, run: any, say: any, quit: any, idle })
const who = { pid: process.pid, version: "${version}" }

export default Worker.layer(Probe, Effect.gen(function* () {
  yield* Effect.addFinalizer(() => note("released"))
  return {
    who: () => Effect.succeed(who),
    work: (ms) => Effect.sleep(ms).pipe(Effect.zipRight(note("handled")), Effect.as(who)),
    wait: () => note("waiting").pipe(
      Effect.zipRight(Effect.repeat(Effect.sleep(10), { until: () => existsSync("open") })),
      Effect.zipRight(note("handled")),
      Effect.onInterrupt(() => note("interrupted")),
      Effect.as(who)
    ),
    setting: (path) => Effect.orDie(path.reduceRight((config, key) => Config.nested(config, key), Config.string())),
    run: (code) => Effect.sync(() => (setTimeout(new Function(code), 20), who)),
    say: (text) => Effect.as(Effect.logInfo(text), who),
    quit: () => Effect.as(Worker.stop, who),
    idle: () => Stream.concat(Stream.execute(note("streaming")), Stream.never)
  }
})).pipe(Layer.provide(Authorization.allowAll))
`

/** For tests that take the broker away. */
export const quietBus = (options: Bus.Options) =>
  Layer.provide(Bus.layer(options), Logger.minimumLogLevel(LogLevel.Error))

export const PASSWORD = "bus-s3cret"

export interface Who {
  pid: number
  version: string
}

export const app = (options: { broker?: "embedded" | "Mosquitto", worker?: object, pool?: object, files?: Files } = {}) =>
  Effect.gen(function* () {
    const isEmbedded = options.broker !== "Mosquitto"
    const port = isEmbedded ? yield* freePort : (yield* mosquitto({ users: { me: PASSWORD } })).port
    const poolFile = (worker: object = {}) => ({
      "config/pool.config.json": [{
        pool_id: "app",
        use_toybroker: isEmbedded,
        workers: { probe: { module: "../probe.js", ...options.worker, ...worker } },
        ...options.pool
      }]
    })
    const bkpr = yield* project({
      "config/bus.config.json": [{ bus_id: "backend", host: "127.0.0.1", port, username: "me", password: PASSWORD }],
      "probe.js": workerSource(),
      ...poolFile(),
      ...options.files
    })
    const events = () => {
      const file = join(bkpr.folder, "events.txt")
      return existsSync(file) ? readFileSync(file, "utf8").trim().split("\n") : []
    }
    const login = { url: `mqtt://127.0.0.1:${port}`, username: "me", password: Redacted.make(PASSWORD) }
    return {
      ...bkpr,
      port,
      events,
      happened: (event: string) => eventually(() => events().some((line) => line.endsWith(event))),
      configure: (worker: object) => bkpr.write(poolFile(worker)),
      endWait: bkpr.write({ open: "" }),
      status: Effect.map(bkpr.run(["check", "--json", "--pool", "app"]), ({ stdout }) => JSON.parse(stdout)),
      /** Once the broker runs. */
      connect: Effect.map(Layer.build(quietBus(login)), (context) => ({
        context,
        call: <A = Who>(method: string, params?: unknown) =>
          Effect.provide(Client.call(`probe.${method}`, params, { timeout: "40 seconds" }), context).pipe(
            Effect.map((result) => result as A)
          )
      }))
    }
  })
