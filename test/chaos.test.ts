import { describe, expect, it } from "@effect/vitest"
import { audit } from "../bench/chaos/Audit.js"

describe("the chaos run's audit", () => {
  it("passes a clean record, and counts what ran twice", () => {
    expect(audit({ a: [["ok"], ["RequestTimeout"]] }, "a 0\na 0\n", false)).toEqual({
      idempotent: { calls: 1, endings: { ok: 1 }, ranTwice: 1 },
      plain: { calls: 1, endings: { RequestTimeout: 1 }, ranTwice: 0 },
      violations: {}
    })
  })

  it("catches each broken promise", () => {
    const endings = [["BusError"], [], ["ok"], ["wrong"], ["ok", "ok"], ["ok"]]
    expect(Object.keys(audit({ a: endings }, "a 4\na 5\na 5\n", false).violations)).toEqual([
      "an idempotent call of a ended in BusError",
      "a call ended 0 times",
      "a call succeeded and never ran",
      "a call got another's result",
      "a call ended 2 times",
      "a plain call ran twice"
    ])
  })
})
