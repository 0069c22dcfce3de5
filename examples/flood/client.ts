// Floods the workers of this example, and shows the rate as it goes.
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as NodeContext from "@effect/platform-node/NodeContext"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, Option, Schedule, Schema } from "effect"
import { Bus, Client, type RpcError } from "effect-beekeeper"
import { layerPool } from "../pool.js"
import { Flood } from "./contract.js"

const TYPES = ["notification", "sync", "async", "fire"] as const

interface Run {
  readonly type: (typeof TYPES)[number]
  readonly count: number
  readonly rate: Option.Option<number>
  readonly size: number
}

const IN_FLIGHT = 64

const progress = (text: string): Effect.Effect<void> =>
  Effect.sync(() => void (process.stderr.isTTY && process.stderr.write(`\r\x1b[K${text}`)))

const flood = ({ count, rate, size, type }: Run): Effect.Effect<void, RpcError.CallError, Bus.Bus> =>
  Effect.gen(function* () {
    const client = yield* Client.make(Flood)
    const payload = "x".repeat(size * 1024)
    const send = type === "notification" ? client.msg : type === "fire" ? client.echo.fire : client.echo
    const start = performance.now()
    let [started, done] = [0, 0]
    const line = (): string => {
      const seconds = (performance.now() - start) / 1000
      const perSecond = Math.round(done / seconds).toLocaleString("en")
      return `${type.padEnd(12)} ${size} KB  ${done} of ${count} in ${seconds.toFixed(2)} s  ${perSecond} a second`
    }
    const sender = Effect.gen(function* () {
      while (started < count) {
        const index = started++
        const early = Option.isSome(rate) ? start + index * 1000 / rate.value - performance.now() : 0
        // A notification waits for nothing, so it would leave the timers no turn.
        if (early > 0 || index % 1000 === 999) yield* Effect.sleep(Math.max(early, 1))
        yield* send(payload)
        done++
      }
    })
    const senders = type === "sync" || type === "notification" ? 1 : IN_FLIGHT
    yield* Effect.raceFirst(
      Effect.replicateEffect(sender, senders, { concurrency: "unbounded" }),
      Effect.repeat(Effect.suspend(() => progress(line())), Schedule.spaced("100 millis"))
    )
    // A call behind the others, so that the time covers their delivery.
    yield* client.echo(null)
    yield* Effect.zipRight(progress(""), Console.log(line()))
  })

const whole = (name: string, least: number, description: string): Options.Options<number> =>
  Options.integer(name).pipe(
    Options.withSchema(Schema.Int.pipe(Schema.greaterThanOrEqualTo(least))),
    Options.withDescription(description)
  )

const command = Command.make("flood", {
  type: Options.choice("type", TYPES).pipe(
    Options.withDescription(`What to send. "sync" is one call at a time, and "async" is ${IN_FLIGHT}.`),
    Options.withDefault("async")
  ),
  count: Options.withDefault(whole("count", 1, "How many to send. Default: 10000."), 10_000),
  rate: Options.optional(whole("rate", 1, "At most this many a second.")),
  size: Options.withDefault(whole("size", 0, "The payload, in KB. Default: 0."), 0),
  benchmark: Options.withDescription(Options.boolean("benchmark"), "Run every type, with 0, 1, 5 and 10 KB."),
  configDir: Options.text("config-dir").pipe(
    Options.withDescription("Flood a running pool, and start none."),
    Options.optional
  )
}, ({ benchmark, configDir, ...run }) => {
  const runs = benchmark ? TYPES.flatMap((type) => [0, 1, 5, 10].map((size) => ({ ...run, type, size }))) : [run]
  const bus = Option.match(configDir, {
    onNone: () => layerPool(new URL("config", import.meta.url)),
    onSome: (configDir) => Bus.layerConfig({ configDir })
  })
  return Effect.provide(Effect.forEach(runs, flood), bus)
})

NodeRuntime.runMain(
  Effect.provide(Command.run(command, { name: "flood", version: "1" })(process.argv), NodeContext.layer)
)
