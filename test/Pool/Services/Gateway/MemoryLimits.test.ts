import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { spawn } from "node:child_process"
import { eventually } from "../../../support/basics.js"
import { project } from "../../../support/bkpr.js"
import { test } from "../../../support/test.js"
import { connect, http, json, message, post } from "./support.js"

/** `slow.wait` is on the bus, and is never answered. `here.wait` is local, and ends at `here.open`. */
const PROGRAM = `
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { getHeapStatistics } from "node:v8"
import { Authorization, Bus, Method, Service } from "effect-beekeeper"
import { Gateway } from "effect-beekeeper/gateway"

const shape = { params: Schema.Unknown, result: Schema.Unknown }
const any = Method.call(shape)
const wait = Method.call({ ...shape, interruptible: false })
const Here = Service.make("here", { wait, open: any, big: any, state: any })
const latch = Effect.unsafeMakeLatch()
const budget = (getHeapStatistics().heap_size_limit / 2 ** 20 - 64) / 4
let started = 0

Effect.runPromise(Effect.gen(function* () {
  const { messages } = yield* (yield* Bus.Bus).subscribe("req/backend/slow")
  yield* Effect.fork(Stream.runForEach(messages, () => Effect.sync(() => started++)))
  const here = yield* Gateway.local(Here, {
    wait: (params) => Effect.suspend(() => (started++, Effect.map(latch.await, () => typeof params))),
    open: () => latch.open,
    // It yields, so that all of a batch's handlers end before the first answer is printed.
    big: ([size]) => Effect.map(Effect.yieldNow(), () => (started++, "x".repeat(size))),
    state: () => Effect.sync(() => (gc(), { started, budget, heap: process.memoryUsage().heapUsed / 2 ** 20 }))
  })
  const given = JSON.parse(process.argv[2])
  const options = { expose: [here, "slow"], port: 0, socketPort: 0, readTimeout: 120_000, ...given }
  yield* Effect.provide(Effect.flatMap(Gateway.Gateway, (urls) => Effect.zipRight(
    Effect.sync(() => console.log("URLS", urls.url, ...urls.socketUrls)),
    Effect.never
  )), Gateway.layer(options))
}).pipe(Effect.scoped, Effect.provide([Bus.layerMemory, Authorization.allowAll])))
`

const gateway = (heapMiB: number, options = {}) =>
  Effect.gen(function* () {
    const { folder } = yield* project({ "main.js": PROGRAM })
    // The budget follows the whole heap, whose young generation differs between versions of Node.
    const heap = [`--max-old-space-size=${heapMiB}`, "--max-semi-space-size=16"]
    const args = [...heap, "--expose-gc", "main.js", JSON.stringify(options)]
    const child = yield* Effect.acquireRelease(
      Effect.sync(() => spawn(process.execPath, args, { cwd: folder, stdio: ["ignore", "pipe", "inherit"] })),
      (child) => Effect.sync(() => child.kill("SIGKILL"))
    )
    let output = ""
    child.stdout.on("data", (text) => output += text)
    const [, url, socketUrl] = yield* eventually(() => /URLS (\S+) (\S+)\n/.exec(output) ?? false)
    const state = Effect.map(json(`${url}/here.state`), ({ result }) => result)
    return { url, state, port: Number(new URL(url).port), socketPort: Number(new URL(socketUrl).port) }
  })

/** 1 MB, which takes over 20 MB once it is parsed. */
const objects = (method: string, id: unknown = 1, count = 333_000) =>
  message(method, { list: "LIST" }, id).replace(`"LIST"`, `[${"{},".repeat(count)}{}]`)

describe("a gateway's memory", () => {
  test("holds 22 requests of many objects within a heap of 512 MiB, and refuses what does not fit", function* () {
    const { socketPort, state, url } = yield* gateway(512)
    const idle = (yield* state).heap
    const statuses = []
    const callers = yield* Effect.forEach(
      Array(22).fill(objects("slow.wait")),
      (body) => Effect.fork(Effect.map(http(url, body), ({ status }) => statuses.push(status)))
    )
    yield* eventually(Effect.map(state, ({ started }) => started + statuses.length === 22))
    const { budget, heap, started } = yield* state
    expect(new Set(statuses)).toEqual(new Set([503]))
    expect(started).toBe(4)
    expect(heap - idle).toBeLessThan(budget)

    const form = { headers: { "content-type": "application/x-www-form-urlencoded" } }
    expect((yield* http(`${url}/slow.wait`, "a&".repeat(200_000), form)).status).toBe(503)
    const { lines, socket } = yield* connect(socketPort)
    socket.write(objects("here.open"))
    expect([(yield* state).started, lines()]).toEqual([started, []])
    yield* Fiber.interruptAll(callers)
    yield* eventually(() => expect(lines()).toMatchObject([{ result: null }]))

    // As many bytes of plain text take far less, and all fit.
    const text = message("here.wait", { text: "x".repeat(1_000_000) })
    const answers = yield* Effect.forEach(Array(22).fill(text), (body) => http(url, body), { concurrency: 22 })
    expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([200]))
  })

  test("counts what goes on after its client has left, and refuses what could never fit", function* () {
    const { port, socketPort, state, url } = yield* gateway(256, { maxRequestSize: 16_000_000 })
    const probe = Effect.map(http(url, objects("here.nothing")), ({ status }) => status)
    const huge = objects("here.wait", 1, 5_000_000)
    expect(yield* http(url, huge)).toMatchObject({ status: 413, text: expect.stringContaining("bytes of memory") })
    const { lines, socket } = yield* connect(socketPort)
    socket.write(huge + message("here.state"))
    yield* eventually(() => expect(lines()).toMatchObject([{ error: { code: -31602 } }, { result: { started: 0 } }]))

    // One large notification, among calls that end at once.
    const batch = `[${objects("here.wait", "none", 200_000)},${Array(99).fill(message("here.nothing"))}]`
    expect((yield* http(url, batch)).status).toBe(200)
    const leaver = yield* connect(port)
    leaver.socket.write(post(objects("here.wait", 1, 200_000)))
    yield* eventually(Effect.map(state, ({ started }) => started === 2))
    leaver.socket.end()
    yield* leaver.closed
    expect(yield* probe).toBe(503)
    yield* http(`${url}/here.open`)
    expect(yield* probe).toBe(200)
  })

  test("holds about its budget of any shape of JSON, and parses nothing that is over a limit", function* () {
    const { socketPort, state, url } = yield* gateway(128, { maxRequestSize: 16_000_000 })
    const list = (count, item) => `[${Array.from({ length: count }, (_, index) => item(index))}]`
    const shapes = [
      list(60_000, () => "[[0]]"),
      list(20_000, () => `{"34":0}`),
      list(40_000, (index) => `{"k${index}":0.5}`),
      list(200_000, (index) => `"${index}"`)
    ]
    for (const shape of shapes) {
      const before = yield* state
      const batch = `[${message("slow.wait", { list: "LIST" }).replace(`"LIST"`, shape)},${message("slow.wait", {})}]`
      const statuses = []
      const callers = yield* Effect.forEach(
        Array(6).fill(batch),
        (body) => Effect.fork(Effect.map(http(url, body), ({ status }) => statuses.push(status)))
      )
      yield* eventually(Effect.map(state, ({ started }) => (started - before.started) / 2 + statuses.length === 6))
      expect(new Set(statuses)).toEqual(new Set([503]))
      const { budget, heap } = yield* state
      expect(heap - before.heap).toBeLessThan(1.25 * budget)
      yield* Fiber.interruptAll(callers)
      yield* eventually(Effect.map(http(url, objects("here.nothing", 1, 250_000)), ({ status }) => status === 200))
    }

    const { started } = yield* state
    const large = objects("here.wait", 7, 380_000)
    const first = yield* Effect.fork(json(url, large))
    yield* eventually(Effect.map(state, (now) => now.started === started + 1))
    expect(yield* json(url, large)).toMatchObject({ id: null, error: { code: -31603 } })
    yield* http(`${url}/here.open`)
    expect(yield* first).toMatchObject({ id: 7, result: "object" })

    // Parsed, either would take more than this whole heap.
    const deep = objects("here.wait", 8, 4_000_000).replace(/\[(.*)\]/, `${"[".repeat(600)}$1${"]".repeat(600)}`)
    const many = `[${"{},".repeat(4_000_000)}{}]`
    const refusals = [
      { id: 8, error: { code: -32600, data: "nested deeper than 512 levels" } },
      { id: null, error: { code: -32600, data: "a batch holds at most 100 requests" } }
    ]
    expect([yield* json(url, deep), yield* json(url, many)]).toMatchObject(refusals)
    const { lines, socket } = yield* connect(socketPort)
    socket.write(deep + many)
    yield* eventually(() => expect(lines()).toMatchObject(refusals))
  })

  test("bounds unread responses, and input that is still arriving", function* () {
    const { port, socketPort, state, url } = yield* gateway(128)
    const idle = (yield* state).heap
    const status = (body) => Effect.map(http(url, body), ({ status }) => status)

    const results = yield* json(url, `[${Array(40).fill(message("here.big", [5_000_000]))}]`)
    expect(results.map(({ error }) => error?.code)).toEqual([...Array(3).fill(undefined), ...Array(37).fill(-31602)])
    expect([results[3], results[39]].map(({ error }) => error.data))
      .toEqual([expect.stringContaining("batch's responses"), expect.stringContaining("no room")])

    for (const [to, frame] of [[port, post], [socketPort, String]]) {
      const { socket } = yield* connect(to)
      socket.pause().write(frame(message("here.big", [12_000_000])).repeat(to === port ? 20 : 1))
      yield* eventually(Effect.map(status(objects("here.nothing", 1, 100_000)), (code) => code === 503))
      socket.destroy()
      yield* eventually(Effect.map(status(objects("here.nothing", 1, 100_000)), (code) => code === 200))
    }

    const trickle = yield* connect(port)
    const chunked = post("1\r\n \r\n".repeat(200_000), "Transfer-Encoding: chunked")
    yield* Effect.async((resume) => void trickle.socket.write(chunked, () => resume(Effect.void)))
    expect((yield* state).heap - idle).toBeLessThan(8)

    const text = message("here.nothing", ["x".repeat(1_000_000)])
    const uploads = yield* Effect.forEach(Array(40), () => connect(port))
    for (const { socket } of uploads) socket.write(post(text).slice(0, -1))
    yield* eventually(() => uploads.some(({ socket }) => socket.bytesRead > 0))
    expect(yield* status(message("here.nothing"))).toBe(200)
    const senders = yield* Effect.forEach(Array(40), () => connect(socketPort))
    for (const { socket } of senders) socket.write(text)
    for (const { socket } of uploads) socket.destroy()
    yield* eventually(() => senders.every(({ lines }) => lines()[0]?.error.code === -32601))
  })
})
