import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { createServer } from "node:http"
import { text } from "node:stream/consumers"
import { FLOWERS } from "../../examples/scraper/site.js"
import { Bus, Client } from "../../src/index.js"
import { freePort } from "../support/basics.js"
import { commandsOf, launch, outputOf } from "../support/examples.js"
import { test } from "../support/test.js"

/** Runs a command that keeps a pool running, on a port of its own. */
const pool = (command) =>
  Effect.gen(function* () {
    const env = { BUS_PORT: `${yield* freePort}` }
    yield* (yield* launch(command, env)).printed(/Pool \S+ is ready/)
    return env
  })

describe("the examples", () => {
  test("npm start prints typed calls and a notification, and exits 0", function* () {
    expect((yield* outputOf(commandsOf("basic", 3)[0])).stdout.split("\n")).toEqual([
      "84 / 2 = 42",
      "1 / 8 = 0.125",
      "1 / 0 failed with DivisionByZero (dividend 1)",
      "notification: cleared by the example",
      ""
    ])
  })

  test("the basic pool can be kept running, and called with bkpr", function* () {
    const [, start, call] = commandsOf("basic", 3)
    expect((yield* outputOf(call, yield* pool(start))).stdout).toBe("0.125\n")
  })

  test("tracing exports one trace across three processes, and logs its id", function* () {
    const { stderr, stdout } = yield* outputOf(commandsOf("tracing")[0])
    const [trace, ...tree] = stdout.trimEnd().replace(/ [\d.]+ ms/g, "").split("\n")
    expect(tree).toEqual([
      "checkout [client]",
      "  demo.shop.order [client]",
      "    demo.shop.order [shop]",
      "      demo.stock.count [shop]",
      "        demo.stock.count [stock]",
      "          query [stock]"
    ])
    expect(stderr).toContain(`Counting honey trace_id=${trace.split(" ")[1]}`)
  })

  test("tracing sends its spans to a collector of the user's own", function* () {
    let received = ""
    const server = createServer(async (request, response) => {
      const body = await text(request)
      received += body
      response.end("{}")
    })
    const port = yield* freePort
    yield* Effect.acquireRelease(
      Effect.sync(() => server.listen(port, "127.0.0.1")),
      () => Effect.sync(() => server.close())
    )
    const env = { OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${port}` }
    expect((yield* outputOf(commandsOf("tracing")[0], env)).stdout).toBe("")
    for (const name of ["checkout", "demo.shop.order", "query"]) expect(received).toContain(`"name":"${name}"`)
  })

  test("flood starts a pool of its own, and floods it", function* () {
    const { stdout } = yield* outputOf(commandsOf("flood", 2)[0].replace(/--count \d+/, "--count 200"))
    expect(stdout).toMatch(/^async +0 KB {2}200 of 200 in .* a second\n$/)
  })

  test("flood echoes, delays and takes notifications, and its client runs every type and size", function* () {
    const env = yield* pool(commandsOf("flood", 2)[1])
    const calls = Effect.all([
      Client.notify("myapp.flood.msg", "hello"),
      Client.call("myapp.flood.echo", { any: ["JSON"] }),
      Client.call("myapp.flood.delay", { ms: 5 })
    ])
    expect(yield* Effect.provide(calls, Bus.layer(`mqtt://127.0.0.1:${env.BUS_PORT}`))).toEqual([
      undefined,
      { any: ["JSON"] },
      { ms: 5 }
    ])
    const flags = "--config-dir examples/flood/config --benchmark --count 20 --rate 2000"
    const { stdout } = yield* outputOf(`npm run example:flood -- ${flags}`, env)
    expect(stdout.match(/^\w+ +\d+ KB {2}20 of 20 /gm)).toHaveLength(16)
    // At 100 a second, the last of 20 may not leave in the first 0.19 s.
    const paced = "--config-dir examples/flood/config --type sync --size 2 --count 20 --rate 100"
    const { stdout: line } = yield* outputOf(`npm run example:flood -- ${paced}`, env)
    expect(Number(/^sync +2 KB {2}20 of 20 in ([\d.]+) s/.exec(line)[1])).toBeGreaterThan(0.17)
  })

  test("the scraper reads pages at once over its few connections, streams a crawl, and closes them", function* () {
    const { stderr, stdout } = yield* outputOf(commandsOf("scraper")[0])
    const [calls, error, crawl] = stdout.split(/^\S.*\n/m).slice(1).map((part) =>
      part.trim().replace(/ +/g, " ").split("\n ")
    )
    const flowers = FLOWERS.map((name) => `/flowers/${name} All about ${name}`)
    expect(calls).toEqual(flowers)
    expect(error).toEqual(["/hornets failed: HTTP 404"])
    expect(crawl.sort()).toEqual(["/ The meadow", "/flowers/ Flowers", ...flowers, "/wasps failed: HTTP 404"])
    expect(stdout).toMatch(/at most [2-4] requests at once/)
    expect(stderr).toContain("Closed the connections")
  })
})
