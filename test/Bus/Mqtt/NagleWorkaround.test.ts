import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { NagleWorkaround } from "../../../src/Bus/Mqtt/NagleWorkaround.js"
import { take, withLogs } from "../../support/buses.js"
import { echoClient, echoWorker, range } from "../../support/echo.js"
import { mosquitto } from "../../support/mosquitto.js"
import { lacks } from "../../support/tools.js"

/** Serial calls, each answered after `silence(nudged, now)` ms. Returns which of them were nudged. */
const simulate = (calls, silence) => {
  let now = 0
  const stall = new NagleWorkaround(() => now)
  return range(calls).map(() => {
    const nudged = stall.onSilence()
    now += silence(nudged, now)
    stall.onMessage()
    return nudged
  })
}

describe("the 40 ms stall", () => {
  it("never nudges a broker that answers at once", () => {
    expect(simulate(1000, () => 0.3)).not.toContain(true)
  })

  it("nudges a stalling broker after three calls, and looks again every 30 seconds", () => {
    const nudged = simulate(100_000, (isNudged) => isNudged ? 1 : 40)
    expect(nudged.slice(0, 4)).toEqual([false, false, false, true])
    expect(nudged.filter((each) => !each)).toHaveLength(3 + 3)
  })

  it("gives up on silences that nudges do not shorten", () => {
    expect(simulate(10_000, () => 50).filter(Boolean).length).toBeLessThan(100)
  })

  it("stops once the broker no longer stalls", () => {
    expect(simulate(50_000, (isNudged, now) => isNudged || now > 1000 ? 1 : 40).slice(-10_000)).not.toContain(true)
  })

  it.live.skipIf(lacks("mosquitto") || process.platform !== "linux")(
    "is met with nudges on a stock Mosquitto",
    () =>
      withLogs(() => Effect.gen(function* () {
        const { url } = yield* mosquitto({ settings: [] })
        yield* echoWorker(url)
        const [client, watcher] = [yield* echoClient(url), yield* echoClient(url)]
        const { messages } = yield* watcher.bus.subscribe("req/+/_bkpr/nudge")
        const calls = Effect.zipRight(
          Effect.forEach(range(200), (index) => client.echo(index)),
          Effect.dieMessage("no nudge")
        )
        expect(yield* Effect.raceFirst(take(messages, 1), calls)).toMatchObject([{ text: "", qos: 0 }])
      }))
  )
})
