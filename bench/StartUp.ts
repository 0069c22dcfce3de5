// How long commands take, how long a worker takes to be ready, and how soon `--watch` serves a saved file.
import { Effect, Layer } from "effect"
import { Bus, Client } from "effect-beekeeper"
import { execFileSync } from "node:child_process"
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { freePort } from "../examples/pool.js"
import { median } from "./Contenders.js"
import { pathOf, start, tempDir } from "./harness/Processes.js"
import { BKPR, embedded, pool } from "./harness/Servers.js"

const RUNS = 5

/** Long enough for the processes that have just started to go idle. */
const SETTLE = "3 seconds"

const timed = <R>(effect: Effect.Effect<unknown, never, R>): Effect.Effect<number, never, R> =>
  Effect.suspend(() => {
    const before = performance.now()
    return Effect.map(effect, () => performance.now() - before)
  })

/** The first run is not counted: it fills the caches of compiled code. */
const medianOf = <R>(run: Effect.Effect<number, never, R>): Effect.Effect<number, never, R> =>
  Effect.map(Effect.replicateEffect(run, RUNS + 1), (all) => median(all.slice(1)))

const commands = (url: string): Effect.Effect<Record<string, number>> =>
  Effect.gen(function* () {
    const node = timed(Effect.sync(() => execFileSync(process.execPath, ["-e", "0"])))
    const buses = [{ bus_id: "backend", url }]
    const whileRunning = yield* Effect.scoped(Effect.gen(function* () {
      const { bkpr } = yield* pool(buses, { workers: { bench: { module: pathOf("bench/ours/worker.js") } } })
      yield* Effect.sleep(SETTLE)
      // In turns, so that a slow spell of the machine falls on all alike.
      const round = Effect.all({
        "node -e 0": node,
        "bkpr check": timed(bkpr("check")),
        "bkpr call": timed(bkpr("call", "bench.count")),
        "bkpr top --batch": timed(bkpr("top", "--batch"))
      })
      const rounds = (yield* Effect.replicateEffect(round, 2 * RUNS + 2)).slice(1)
      return Object.keys(rounds[0]!).map((name) => [name, median(rounds.map((each) => Reflect.get(each, name)))])
    }))
    const stop = Effect.flatMap(
      pool(buses, { workers: { bench: { module: pathOf("bench/ours/worker.js") } } }),
      ({ bkpr }) => timed(bkpr("stop"))
    )
    return { ...Object.fromEntries(whileRunning), "bkpr stop": yield* medianOf(Effect.scoped(stop)) }
  })

/** From the fork to the pool's log line that its one worker is subscribed. */
const worker = (url: string, module: string): Effect.Effect<number> =>
  medianOf(Effect.scoped(Effect.gen(function* () {
    const running = yield* pool([{ bus_id: "backend", url }], { workers: { bench: { module: pathOf(module) } } })
    const { startedAt } = (yield* running.children).find(({ worker }) => worker === "bench")!
    return Date.parse(/^(\S+) .*is ready/m.exec(running.output())![1]!) - startedAt!
  })))

/** In the app that `bkpr init` writes, which has two processes of one TypeScript worker. */
const watch: Effect.Effect<Record<string, number>> = Effect.scoped(Effect.gen(function* () {
  const [app, port] = [yield* tempDir, yield* freePort]
  cpSync(pathOf("templates/app"), app, { recursive: true })
  writeFileSync(join(app, "package.json"), `{ "type": "module" }`)
  mkdirSync(join(app, "node_modules"))
  symlinkSync(pathOf(""), join(app, "node_modules/effect-beekeeper"))
  symlinkSync(pathOf("node_modules/effect"), join(app, "node_modules/effect"))
  const env = { BUS_PORT: `${port}`, BEEKEEPER_STATE_DIR: join(app, ".state") }
  const running = yield* start(process.execPath, [BKPR, "start", "--foreground", "--watch"], { cwd: app, env })
  yield* running.waitFor(/is ready/)
  const bus = yield* Layer.build(Bus.layer(`mqtt://127.0.0.1:${port}`))
  const answers = Effect.replicateEffect(Client.call("myapp.calculator.divide", { a: 0, b: 1 }), 4, { concurrency: 4 })
  const until = (isDone: (answers: ReadonlyArray<unknown>) => boolean): Effect.Effect<unknown> =>
    Effect.repeat(Effect.delay(answers, 20), { until: isDone }).pipe(
      Effect.timeout("60 seconds"),
      Effect.provide(bus),
      Effect.orDie
    )
  const file = join(app, "src/worker.ts")
  const source = readFileSync(file, "utf8")
  const saves = yield* Effect.replicateEffect(Effect.gen(function* () {
    yield* Effect.sleep(SETTLE)
    // A text that tsx has not compiled before.
    const mark = Date.now()
    writeFileSync(file, source.replace("a / b", `a / b + ${mark}`))
    const first = yield* timed(until((all) => all.includes(mark)))
    return [first, first + (yield* timed(until((all) => all.every((answer) => answer === mark))))] as const
  }), RUNS)
  return {
    "--watch, from a save to the new code's first answer": median(saves.map(([first]) => first)),
    "--watch, until only the new code answers": median(saves.map(([, all]) => all))
  }
})).pipe(Effect.orDie)

/** Milliseconds, by what was timed. */
export const startUp: Effect.Effect<Record<string, number>> = Effect.scoped(Effect.gen(function* () {
  const { url } = yield* embedded()
  return {
    ...yield* commands(url),
    "a compiled worker": yield* worker(url, "bench/ours/worker.js"),
    "a TypeScript worker": yield* worker(url, "bench/ours/worker.ts"),
    ...yield* watch
  }
}))
