// Brokers and pools, each in a process of its own.
import { Effect, type Scope } from "effect"
import { execFile } from "node:child_process"
import { writeFileSync } from "node:fs"
import { userInfo } from "node:os"
import { join } from "node:path"
import { promisify } from "node:util"
import { freePort } from "../../examples/pool.js"
import { pathOf, type Running, start, tempDir } from "./Processes.js"

export interface Server extends Running {
  readonly url: string
}

type Start<A> = Effect.Effect<A, never, Scope.Scope>

export interface Place {
  readonly host?: string
  readonly port?: number
  /** A command to run it under, such as `ip netns exec NAME`. */
  readonly prefix?: ReadonlyArray<string>
}

export const BKPR: string = pathOf("dist/bin.js")

const server = (
  scheme: string,
  { host = "127.0.0.1", port, prefix = [] }: Place,
  ready: RegExp,
  commandOf: (host: string, port: number, folder: string) => ReadonlyArray<string>
): Start<Server> =>
  Effect.gen(function* () {
    const bound = port ?? (yield* freePort)
    const folder = yield* tempDir
    const [command, ...args] = [...prefix, ...commandOf(host, bound, folder)]
    const running = yield* start(command!, args, { cwd: folder, env: { BEEKEEPER_CONFIG_DIR: folder } })
    yield* running.waitFor(ready)
    return { ...running, url: `${scheme}://${host}:${bound}` }
  })

export const mosquitto = (settings: ReadonlyArray<string>, place: Place = {}): Start<Server> =>
  server("mqtt", place, / running/, (host, port, folder) => {
    const lines = [`user ${userInfo().username}`, `listener ${port} ${host}`, "allow_anonymous true", ...settings]
    writeFileSync(join(folder, "mosquitto.conf"), `${lines.join("\n")}\n`)
    return ["mosquitto", "-c", "mosquitto.conf"]
  })

/** As deploy/ has it. */
export const TUNED: ReadonlyArray<string> = ["set_tcp_nodelay true", "max_queued_messages 100000"]

export const embedded = (place: Place = {}): Start<Server> =>
  server(
    "mqtt",
    place,
    /mqtt:\/\//,
    (host, port) => [process.execPath, BKPR, "broker", "--host", host, "--port", `${port}`]
  )

export const nats: Start<Server> = server(
  "nats",
  {},
  /Server is ready/,
  (host, port) => ["nats-server", "-a", host, "-p", `${port}`]
)

export interface Child {
  readonly worker: string
  readonly pid?: number
  readonly state: string
  readonly startedAt?: number
}

export interface Pool extends Running {
  readonly children: Effect.Effect<ReadonlyArray<Child>>
  /** Runs a `bkpr` command on this pool, and dies where it fails. */
  bkpr(...args: ReadonlyArray<string>): Effect.Effect<string>
}

export const pool = (buses: ReadonlyArray<object>, settings: object, prefix: ReadonlyArray<string> = []): Start<Pool> =>
  Effect.gen(function* () {
    const folder = yield* tempDir
    writeFileSync(join(folder, "bus.config.json"), JSON.stringify(buses))
    writeFileSync(join(folder, "pool.config.json"), JSON.stringify([{ pool_id: "bench", ...settings }]))
    const env = { ...process.env, BEEKEEPER_CONFIG_DIR: folder, BEEKEEPER_STATE_DIR: join(folder, "state") }
    const [command, ...args] = [...prefix, process.execPath, BKPR, "start", "--foreground"]
    const running = yield* start(command!, args, { env })
    yield* running.waitFor(/is ready/)
    const run = (args: ReadonlyArray<string>): Promise<{ stdout: string }> =>
      promisify(execFile)(process.execPath, [BKPR, ...args], { env })
    // `check` exits with 1 while a worker is down, and prints all the same.
    const status = Effect.promise(() => run(["check", "--json"]).catch((error: { stdout: string }) => error))
    return {
      ...running,
      bkpr: (...args) => Effect.map(Effect.promise(() => run(args)), ({ stdout }) => stdout),
      children: Effect.map(status, ({ stdout }) => JSON.parse(stdout).children)
    }
  })
