// What a router adds to a call, and what its sessions cost. It prints the tables of docs/frontends.md.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Duration, Effect, Layer, Redacted, Stream } from "effect"
import { Bus, Client, PromiseClient } from "effect-beekeeper"
import { build } from "esbuild"
import { createHash, randomBytes } from "node:crypto"
import { cpus, loadavg } from "node:os"
import { join } from "node:path"
import { gzipSync } from "node:zlib"
import { median } from "./Contenders.js"
import { agent, cpuMicros, pathOf, tempDir } from "./harness/Processes.js"
import * as Servers from "./harness/Servers.js"
import { Bench } from "./ours/contract.js"
import { whole } from "./Report.js"
import { drive, type Sample } from "./workload.js"

const ROUNDS = 5
const MILLIS = 1000
const SESSIONS = 100_000
const SLICE = 10_000

interface Memory {
  readonly startMillis: number
  readonly heap: number
  readonly resident: number
}

const row = (...cells: ReadonlyArray<string>) => Console.log(`| ${cells.join(" | ")} |`)
const head = (...cells: ReadonlyArray<string>) =>
  Console.log(`\n| ${cells.join(" | ")} |\n|${"---|".repeat(cells.length)}`)

const remote = (url: string) => Bus.layer({ url, id: "frontend", forwardTo: "backend" })

const clientOn = (bus: Layer.Layer<Bus.Bus, Bus.BusError>) =>
  Effect.flatMap(
    Effect.acquireRelease(Effect.promise(() => PromiseClient.connect(bus)), ({ close }) => Effect.promise(close)),
    (connection) => Effect.promise(() => connection.client(Bench))
  )

/** Direct and routed rounds take turns, so that the machine's moods fall on both. */
const calls = (name: string, broker: ReturnType<typeof Servers.embedded>) =>
  Effect.scoped(Effect.gen(function* () {
    const [backend, frontend] = [yield* broker, yield* broker]
    const workers = { bench: { module: pathOf("bench/ours/worker.js") } }
    yield* Servers.pool([{ bus_id: "backend", url: backend.url }], { workers })
    const router = yield* agent("bench/ours/router.js", [backend.url, frontend.url])
    const clients = [yield* clientOn(Bus.layer(backend.url)), yield* clientOn(remote(frontend.url))]
    const round = (inFlight: number) =>
      Effect.forEach(clients, (client) => Effect.promise(() => drive(client)({ inFlight, millis: MILLIS })))
    yield* Effect.forEach([64, 64, 1], round)
    for (const inFlight of [1, 64]) {
      const before = cpuMicros(router.pid)
      const rounds = yield* Effect.replicateEffect(round(inFlight), ROUNDS)
      const cpu = (cpuMicros(router.pid) - before) / rounds.reduce((sum, both) => sum + both[1]!.count, 0)
      const of = (key: keyof Sample) => [0, 1].map((side) => median(rounds.map((both) => both[side]![key])))
      const [direct, routed] = of("p50") as [number, number]
      const times = [direct, routed].map((millis) => `${millis.toFixed(2)} ms`)
      yield* row(
        name,
        `${inFlight}`,
        ...times,
        (routed / direct).toFixed(1),
        ...of("perSecond").map(whole),
        `${whole(cpu)} µs`
      )
    }
  }))

const sessions = Effect.scoped(Effect.gen(function* () {
  const backend = yield* Servers.mosquitto([...Servers.TUNED, "max_packet_size 1048576"])
  const frontend = yield* Servers.mosquitto(Servers.TUNED)
  const router = (...file: ReadonlyArray<string>) =>
    agent("bench/ours/router.js", [backend.url, frontend.url, ...file])
  const file = join(yield* tempDir, "sessions")
  const routers = [yield* router(file), yield* router(file)]
  const empty = yield* routers[0]!.ask<Memory>({})

  const onBackend = yield* Layer.build(Bus.layer(backend.url))
  const token = Redacted.make(createHash("md5").update("BKPR_ROUTERbackend").digest("base64").replace(/=+$/, ""))
  const ids = Array.from({ length: SESSIONS }, () => randomBytes(11).toString("hex"))
  const authOf = (id: string): string => `token-${id}-abc`
  const bind = (id: string) =>
    Client.call("_bkpr.router.bind", {
      caller_id: id,
      caller_addr: `priv/${id}@frontend`,
      auth_data: authOf(id),
      address: `frontend.user-${id.slice(0, 10)}`
    })
  const perSecond = (some: ReadonlyArray<string>, concurrency: number) =>
    Effect.timed(Effect.forEach(some, bind, { concurrency, discard: true })).pipe(
      Effect.map(([time]) => some.length / Duration.toSeconds(time)),
      Client.withAuth(token),
      Effect.provide(onBackend)
    )

  const cpu = (): number => routers.reduce((sum, { pid }) => sum + cpuMicros(pid), 0)
  yield* head("Sessions in the table", "Binds a second, 128 at a time", "Both routers' CPU a bind", "One bind alone")
  yield* perSecond(ids.slice(0, SLICE), 128)
  for (let from = 0; from < SESSIONS; from += SLICE) {
    const before = cpu()
    const rate = yield* perSecond(ids.slice(from, from + SLICE), 128)
    const cost = `${whole((cpu() - before) / SLICE)} µs`
    if (![SLICE, SESSIONS / 2, SESSIONS].includes(from + SLICE)) continue
    yield* row(
      whole(from + SLICE),
      whole(rate),
      cost,
      `${(1000 / (yield* perSecond(ids.slice(0, 1000), 1))).toFixed(2)} ms`
    )
  }

  const full = yield* routers[0]!.ask<Memory>({})
  const joined = yield* (yield* router()).ask<Memory>({})
  yield* head(
    `A router with ${whole(SESSIONS)} sessions`,
    "More heap than with none",
    "More resident memory",
    "Time to start"
  )
  const more = ({ heap, resident }: Memory) => [
    `${whole(heap - empty.heap)} MiB`,
    `${whole(resident - empty.resident)} MiB`
  ]
  yield* row("That took the binds", ...more(full), `${whole(empty.startMillis)} ms, empty`)
  yield* row("That synced them, through a 1 MiB packet limit", ...more(joined), `${whole(joined.startMillis)} ms`)

  // The newcomer alone must know a sample from all over the table.
  yield* Effect.forEach(routers, ({ stop }) => stop("SIGTERM"))
  const sample = ids.filter((_, index) => index % 100 === 99)
  const { messages } = yield* Effect.provide(
    Effect.flatMap(Bus.Bus, (bus) => bus.subscribe("req/backend/bench")),
    onBackend
  )
  yield* Effect.provide(
    Effect.flatMap(
      Bus.Bus,
      (bus) =>
        Effect.forEach(sample, (id) =>
          bus.publish("req/backend-1", `{"jsonrpc":"2.0","method":"bench.count"}`, {
            qos: 1,
            responseTopic: `priv/${id}`,
            userProperties: { fwd_to: "req/backend/bench" }
          }))
    ),
    remote(frontend.url)
  )
  yield* Stream.runForEach(
    Stream.take(messages, sample.length),
    ({ userProperties: { auth, clid } }) =>
      auth === authOf(`${clid}`) ? Effect.void : Effect.dieMessage("The new router lacks a session")
  )
}))

const bundles = Effect.gen(function* () {
  const entries = {
    "All of `effect-beekeeper/browser`": ["dist/browser.js", []],
    "The same, without MQTT.js": ["dist/browser.js", ["mqtt"]],
    "The same, without MQTT.js and Effect": ["dist/browser.js", ["mqtt", "effect"]],
    "The chat example's page, with its contract": ["examples/chat/page.ts", []]
  } satisfies Record<string, [string, Array<string>]>
  yield* head("Bundle", "Minified", "Gzipped")
  for (const [name, [entry, external]] of Object.entries(entries)) {
    const options = { entryPoints: [pathOf(entry)], external, bundle: true, minify: true, write: false as const }
    const { outputFiles } = yield* Effect.promise(() => build({ ...options, format: "esm", platform: "browser" }))
    const { contents } = outputFiles[0]!
    yield* row(name, ...[contents, gzipSync(contents)].map(({ length }) => `${whole(length / 1000)} kB`))
  }
})

NodeRuntime.runMain(Effect.gen(function* () {
  yield* Console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}, load ${loadavg()[0]!.toFixed(1)}`
  )
  yield* head(
    "Brokers",
    "In flight",
    "Direct",
    "Routed",
    "Ratio",
    "Direct calls a second",
    "Routed calls a second",
    "Router's CPU a call"
  )
  yield* calls("Embedded", Servers.embedded())
  yield* calls("Mosquitto", Servers.mosquitto(Servers.TUNED))
  yield* sessions
  yield* bundles
}))
