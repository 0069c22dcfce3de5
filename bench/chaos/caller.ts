// Makes numbered calls from its start until it is told to stop. Even numbers are idempotent.
import { Effect, Exit, Fiber, Layer, Logger, LogLevel, ManagedRuntime, Stream } from "effect"
import { Bus, Client } from "effect-beekeeper"
import { Chaos } from "./contract.js"

export interface Settings {
  readonly name: string
  readonly bus: Bus.Options
  readonly inFlight: number
  /** After each result. */
  readonly pauseMillis?: number
  /** Also keeps up errors, timeouts, cancellations, streams and notifications, which each have state to leak. */
  readonly mixed?: boolean
}

/** For each call, how it ended: `ok`, `wrong` or an error's tag. There should be exactly one. */
export type Endings = Array<Array<string>>

const { bus, inFlight, mixed, name, pauseMillis = 0 }: Settings = JSON.parse(process.argv[2]!)
const runtime = ManagedRuntime.make(Layer.provide(Bus.layer(bus), Logger.minimumLogLevel(LogLevel.None)))
const chaos = await runtime.runPromise(Client.make(Chaos))

const endings: Endings = []
const counts = { started: 0, ok: 0 }
let isStopping = false

const call = Effect.suspend(() => {
  const number = counts.started++
  const own: Array<string> = []
  if (!mixed) endings.push(own)
  return (number % 2 === 0 ? chaos.idempotent : chaos.plain)({ caller: name, number }).pipe(
    Effect.match({
      onSuccess: (ticket) => ticket.caller === name && ticket.number === number ? "ok" : "wrong",
      onFailure: (error) => error._tag
    }),
    Effect.tap((ending) => {
      own.push(ending)
      if (ending === "ok") counts.ok++
      // Or an outage would use up numbers on calls that fail at once.
      const pause = ending === "ok" ? pauseMillis : 50
      return pause === 0 ? Effect.void : Effect.sleep(pause)
    })
  )
})

const others = Effect.all([
  Effect.flip(chaos.refuse()),
  Effect.flip(chaos.hang(undefined, { timeout: 5 })),
  Effect.timeoutOption(chaos.hang(), 5),
  Stream.runDrain(Stream.take(chaos.count(), 20)),
  Effect.scoped(Effect.zipRight(chaos.news.listen, chaos.news())),
  chaos.plain.fire({ caller: name, number: 0 })
])

const loops = [...Array.from({ length: inFlight }, () => call), ...mixed ? [others, others] : []]
const fiber = runtime.runFork(
  Effect.forEach(loops, (each) => Effect.repeat(each as Effect.Effect<unknown, unknown>, { until: () => isStopping }), {
    concurrency: "unbounded"
  })
)
fiber.addObserver((exit) => {
  if (Exit.isFailure(exit)) throw new Error(String(exit.cause))
})

process.on("disconnect", () => process.exit())
process.on("message", async ({ stop }: { stop?: boolean }) => {
  if (!stop) return process.send!(counts)
  isStopping = true
  // Past every timeout, so that a call which never ends shows as one.
  await runtime.runPromise(Effect.timeoutOption(Fiber.join(fiber), "70 seconds"))
  return process.send!(endings)
})
process.send!("ready")
