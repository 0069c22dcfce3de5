import { expect } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { Bus } from "../../src/index.js"
import { project } from "../support/bkpr.js"
import { embedded } from "../support/buses.js"
import { foreignService, paramsIn } from "../support/foreign.js"
import { test } from "../support/test.js"

test("bkpr call keeps long integers both ways, and shows an error's text code", function* () {
  const { url } = yield* embedded()
  const respond = (request) =>
    request.includes("perl.echo")
      ? `"result":${paramsIn(request)}`
      : `"error":{"code":"E_STOCK","message":"No stock","data":${paramsIn(request)}}`
  yield* Effect.provide(foreignService("perl", respond), yield* Layer.build(Bus.layer(url)))
  const bkpr = yield* project({ "config/bus.config.json": [{ bus_id: "backend", url }] })
  const params = `{"ids":[9007199254740993],"none":{}}`
  expect(yield* bkpr.run(["call", "perl.echo", params]))
    .toMatchObject({ code: 0, stdout: `{\n  "ids": [\n    9007199254740993\n  ],\n  "none": {}\n}\n` })
  expect(yield* bkpr.run(["call", "--json", "perl.fail", params])).toMatchObject({
    code: 1,
    stdout: `{"error":{"code":"E_STOCK","message":"No stock","data":${params}}}\n`,
    stderr: expect.stringContaining("No stock (code E_STOCK)")
  })
})
