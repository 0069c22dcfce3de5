import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as BufferedLogWriter from "../../src/Pool/Logs/BufferedLogWriter.js"
import { eventually } from "../support/basics.js"

it.live("a log writer holds a bounded backlog for a stalled target, and then says how much it lost", () =>
  Effect.gen(function* () {
    const reports: Array<string | number> = []
    const stalled: Array<() => void> = []
    let written = 0
    const sink = BufferedLogWriter.make((text, done) => {
      written += text.split("\n").length - 1
      stalled.push(done)
    }, { onLoss: (why) => reports.push(why), onRecovery: (lost) => reports.push(lost) })
    for (let count = 0; count < 10_000; count++) sink.write("x".repeat(1023))
    yield* eventually(() => (stalled.pop()?.(), reports.length === 2))
    expect(written).toBe(BufferedLogWriter.MAX_WAITING / 1024 + 1)
    expect(reports).toEqual([expect.stringContaining("faster"), 10_000 - written])
  }))
