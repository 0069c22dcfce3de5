import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber, Layer, Option, Redacted, Schema, Stream } from "effect"
import { request } from "node:http"
import { Authorization, Bus, Method, Service, Worker } from "../../../src/index.js"
import { MAX_POINTS, POINT_MILLIS } from "../../../src/Pool/Services/Dashboard/ApiTypes.js"
import { ChartHistory, MAX_SERIES } from "../../../src/Pool/Services/Dashboard/ChartHistory.js"
import * as DashboardServer from "../../../src/Pool/Services/Dashboard/DashboardServer.js"
import { eventually } from "../../support/basics.js"
import { chromium } from "../../support/chromium.js"
import { withPausingClock } from "../../support/clocks.js"
import { app } from "../../support/pools.js"
import { lacks } from "../../support/tools.js"

const TOKEN = "a-token-of-some-length"
const bearer = (token = TOKEN) => ({ authorization: `Bearer ${token}` })

/** `fetch` would not send a Host of our choosing. */
const http = (url, headers = {}, body?) =>
  Effect.promise(() =>
    new Promise<{ status, headers, text }>((resolve, reject) =>
      request(url, { method: body ? "POST" : "GET", headers, agent: false }, async (response) => {
        const text = Buffer.concat(await response.toArray()).toString()
        resolve({ status: response.statusCode, headers: response.headers, text })
      }).on("error", reject).end(body && JSON.stringify(body))
    )
  )

const Probe = Service.make("probe", {
  auth: Method.call({ result: Schema.NullOr(Schema.String) }),
  count: Method.stream({ item: Schema.Number }),
  echo: Method.call({ params: Schema.String, result: Schema.String })
})

const Memory = Worker.layer(Probe, {
  auth: (_, { auth }) => Effect.succeed(Option.getOrNull(Option.map(auth, Redacted.value))),
  count: () => Stream.iterate(0, (n) => n + 1),
  echo: Effect.succeed
}).pipe(Layer.provide(Authorization.allowAll), Layer.provideMerge(Bus.layerMemory))

const serve = (options = {}) =>
  Effect.gen(function* () {
    const settings = yield* DashboardServer.check({ port: 0, token: Redacted.make(TOKEN), ...options } as never)
    const url = yield* DashboardServer.serve(settings)
    const attempt = (method, rest = {}) =>
      http(`${url}api/call`, bearer(), { method, kind: "call", params: "", auth: "", ...rest })
    return { url, attempt }
  })

describe("the dashboard's server", () => {
  it.scopedLive("refuses a wrong token, Origin or Host", () =>
    Effect.gen(function* () {
      const { url } = yield* serve({ hosts: ["Ops.test"] })
      const status = (path, headers, body?) => Effect.map(http(url + path, headers, body), ({ status }) => status)
      expect(url).toMatch(/^http:\/\/127\.0\.0\.1:/)
      for (const path of ["api/state", "api/log", "api/methods", `api/state?token=${TOKEN}`]) {
        for (const headers of [{}, bearer("x"), bearer(`${TOKEN}x`)]) expect(yield* status(path, headers)).toBe(401)
      }
      expect(yield* status("api/call", {}, {})).toBe(401)
      expect(yield* status("api/state", { ...bearer(), origin: "http://other.test" })).toBe(403)
      expect(yield* status("api/call", { ...bearer(), origin: "http://127.0.0.1:1" }, {})).toBe(403)
      expect(yield* status("api/state", { ...bearer(), host: "other.test" })).toBe(403)
      expect(yield* status("", { host: "other.test" })).toBe(403)
      expect(yield* status("api/state", { ...bearer(), host: "ops.test", origin: "http://ops.test" })).toBe(200)
      expect(yield* status("package.json", bearer())).toBe(404)
      expect((yield* http(url)).headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';/)
      expect(JSON.parse((yield* http(`${url}api/state`, bearer())).text))
        .toMatchObject({ fleet: null, problem: "No supervisor runs on this bus. Is a pool running?" })
      expect((yield* Effect.flip(serve({ token: Redacted.make("short") }))).message).toContain("16 to 512")
    }).pipe(Effect.provide(Memory)))

  it.scopedLive("sends the form's requests with the form's login, within bounds, and never to a built-in service", () =>
    Effect.gen(function* () {
      const { attempt } = yield* serve()
      const outcome = (...args: Parameters<typeof attempt>) =>
        Effect.map(attempt(...args), ({ text }) => JSON.parse(text))
      expect(yield* outcome("probe.auth")).toMatchObject({ isError: false, text: "null" })
      expect(yield* outcome("probe.auth", { auth: "me" })).toMatchObject({ text: `"me"` })
      expect(yield* outcome("probe.count", { kind: "stream" })).toMatchObject({
        summary: "Stopped reading after 100 items"
      })
      expect(yield* outcome("nobody.home")).toMatchObject({ isError: true, summary: "MethodNotAvailable" })
      for (const kind of ["call", "stream", "notification"]) {
        for (const method of ["_bkpr.supervisor.restart_pool", "probe._hidden", "_bkpr/supervisor.restart_pool"]) {
          expect((yield* attempt(method, { kind })).status).toBe(422)
        }
      }
      const echo = (length: number) => attempt("probe.echo", { params: `"${"x".repeat(length)}"` })
      const { headers, text } = yield* echo(1_000_000)
      expect([JSON.parse(text).text.length, headers["set-cookie"]]).toEqual([200_001, undefined])
      expect((yield* attempt("probe.auth", { params: "{" })).text).toContain("not JSON")
      expect((yield* (yield* serve({ readOnly: true })).attempt("probe.auth")).text).toContain("read-only")
    }).pipe(Effect.provide(Memory)))

  it.scopedLive("finishes a request that is under way when it is interrupted", () =>
    Effect.gen(function* () {
      const [served, [entered, mayEnd]] = [
        yield* Deferred.make(),
        yield* Effect.replicateEffect(Effect.makeLatch(), 2)
      ]
      const Slow = Service.make("slow", { wait: Method.call({ result: Schema.String }) })
      const wait = () => Effect.as(Effect.zipRight(entered.open, mayEnd.await), "the late result")
      yield* Layer.build(Layer.provide(Worker.layer(Slow, { wait }), Authorization.allowAll))
      const server = yield* Effect.fork(
        Effect.scoped(Effect.zipRight(Effect.intoDeferred(serve(), served), Effect.never))
      )
      const { attempt, url } = yield* served
      const answer = yield* Effect.fork(attempt("slow.wait"))
      yield* entered.await
      yield* Fiber.interruptFork(server)
      yield* eventually(Effect.map(Effect.exit(http(url)), Exit.isFailure))
      yield* mayEnd.open
      expect((yield* answer).text).toContain("the late result")
    }).pipe(Effect.provide(Memory), withPausingClock))

  it("keeps an hour of points for a bounded number of workers", () => {
    const history = new ChartHistory()
    const rows = (...names) => names.map((name) => ({ class: name })) as never
    history.add(1, rows("a", ...Array.from({ length: MAX_SERIES }, (_, index) => `w${index}`)))
    expect([history.since("w0", 0).length, history.since(`w${MAX_SERIES - 1}`, 0).length]).toEqual([1, 0])
    for (let step = 1; step <= MAX_POINTS + 50; step++) history.add(1 + step * POINT_MILLIS, rows("a", "late"))
    expect([history.since("a", 0).length, history.since("w0", 0).length]).toEqual([MAX_POINTS, 0])
    expect(history.since("late", 0)).not.toEqual([])
  })
})

describe.skipIf(lacks("chromium"))("the dashboard's page", () => {
  it.scopedLive("charts the history with its gaps, in the scheme's colours, and reads it off at one cursor", () =>
    Effect.gen(function* () {
      const [{ url }, { errors, open }] = yield* Effect.all([serve(), chromium])
      expect((yield* http(`${url}main.js`)).text).toMatch(/^\/\*! This file includes uPlot.*?The MIT License/s)
      const now = Date.now()
      const figures = { cps: 1, nps: 0, err: 0, p50: null, p99: null, load: 0, cpu: 0 }
      // A run of points, a lone one, and another run. Each has as many MiB as it is seconds old.
      const history = [110, 105, 100, 60, 10, 5].map((age) => ({ ...figures, at: now - age * 1000, mem: age * 1024 }))
      const state = { bus: "b", now, clockStep: 0, readOnly: false, fleet: null, problem: null }

      yield* Effect.promise(async () => {
        const page = await open(url)
        await page.route("**/api/state?*", (route) =>
          route.fulfill({ json: { ...state, history: route.request().url().endsWith("since=0") ? history : [] } }))
        await page.keyboard.type(`${TOKEN}\n`)
        await page.selectOption("#range", "2")
        const memory = page.locator("figure", { hasText: "Memory" })
        await memory.getByText("5 MiB", { exact: true }).waitFor()
        const [area, canvas] = [await memory.locator(".u-over").boundingBox(), memory.locator("canvas")]
        const xOf = (age: number) => area!.x + area!.width * (1 - age / 120)

        /** Whether the canvas has that colour anywhere above the time axis, at that age. */
        const isDrawn = (age: number, colour: string) =>
          canvas.evaluate((element, [x, colour]) => {
            const left = x - element.getBoundingClientRect().left
            const { data } = element.getContext("2d").getImageData(left, 0, 1, element.height - 20)
            const wanted = colour.match(/\w\w/g).map((hex) => parseInt(hex, 16))
            return data.some((_, at) => at % 4 === 0 && wanted.every((part, i) => Math.abs(data[at + i] - part) < 4))
          }, [xOf(age), colour])
        const drawn = (colour: string) => Promise.all([103, 80, 60, 30, 7].map((age) => isDrawn(age, colour)))
        expect(await drawn("#2563b8")).toEqual([true, false, true, false, true])
        await page.emulateMedia({ colorScheme: "dark" })
        await expect.poll(() => drawn("#78aef5"), { timeout: 45_000 }).toEqual([true, false, true, false, true])
        expect(await page.getByRole("img", { name: "over time" }).evaluateAll((all) => all.map((e) => e.dataset.note)))
          .toEqual(["", "", "None measured in this time", "", "", ""])

        const cursors = () =>
          page.locator(".u-cursor-x:visible").evaluateAll((all) => all.map((line) => line.style.transform))
        const cursorAt = (age: number) => Array(6).fill(`translate(${Math.round(xOf(age) - area!.x)}px, 0px)`)
        await page.mouse.move(xOf(62), area!.y + 10)
        await memory.getByText("60 MiB").waitFor()
        expect(await cursors()).toEqual(cursorAt(60))
        await memory.press("ArrowLeft")
        await memory.getByText("100 MiB").waitFor()
        expect(await cursors()).toEqual(cursorAt(100))
        await memory.press("Escape")
        await memory.getByText("5 MiB", { exact: true }).waitFor()
        expect(await cursors()).toEqual([])
        expect(errors).toEqual([])
      })
    }).pipe(Effect.provide(Memory)))

  it.scopedLive("shows a pool, calls it, keeps log text as text, and outlasts a reload", () =>
    Effect.gen(function* () {
      const workers = { probe: { module: "../probe.js" }, dashboard: { listen_port: 0 } }
      const bkpr = yield* app({ pool: { workers } })
      const [pool, { errors, open }] = yield* Effect.all([bkpr.pool(), chromium], { concurrency: 2 })
      const [link, url, token] = yield* pool.waitFor(/(http:\S+)#token=(\w+)/)
      const markup = `<img src=x onerror="document.title='run'"><b>bold</b>`

      const page = yield* Effect.promise(async () => {
        const page = await open(link)
        const requested: Array<string> = []
        page.on("request", (each) => requested.push(each.url()))
        await page.locator("#workers").getByRole("button", { name: "probe" }).press("Enter")
        await page.locator("#pools tr", { hasText: /probe\s*ready/ }).waitFor()
        await page.locator("figure", { hasText: "Memory" }).getByText(/\d MiB/).waitFor()
        await page.locator("figure", { hasText: "Memory" }).press("ArrowLeft")
        await page.getByText(/^\d\d:\d\d:\d\d · MiB$/).waitFor()
        const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor")
        const light = await background()
        await page.emulateMedia({ colorScheme: "dark" })
        expect(await background()).not.toBe(light)
        expect([page.url(), await page.inputValue("#worker")]).toEqual([url, "probe"])

        await page.getByRole("link", { name: "Services" }).press("Enter")
        const say = page.locator(".method", { hasText: "say(" })
        await say.locator("summary").first().press("Enter")
        await say.getByLabel("Params").fill(JSON.stringify(markup))
        await say.getByLabel("Params").press("Control+Enter")
        await say.locator("output", { hasText: `"version": "v1"` }).waitFor()

        await page.getByRole("link", { name: "Log" }).click()
        await page.getByLabel("Message").fill("(")
        await page.getByText("is no regular expression").waitFor()
        await page.getByLabel("Message").fill("bold")
        await page.getByText("1 entry, newest first").waitFor()
        await page.locator(".message").selectText()
        await page.getByText("Paused.").waitFor()
        expect(await page.locator(".message").allTextContents()).toEqual([markup])
        expect(await page.locator("#entries img, #entries b").count()).toBe(0)

        await page.setViewportSize({ width: 360, height: 700 })
        for (const name of ["Services", "Log", "Overview"]) {
          await page.getByRole("link", { name }).click()
          await page.getByRole("region", { name, exact: true }).waitFor()
          expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360)
        }
        expect(requested.filter((each) => !each.startsWith(url) || each.includes(token))).toEqual([])
        expect(errors.filter((text) => !text.includes("status of 422"))).toEqual([])
        return page
      })
      expect(pool.output.stdout).toMatch(/The dashboard sends the call probe\.say for 127\.0\.0\.1\n/)
      expect((yield* http(`${url}api/log?message=${token}`, bearer(token))).text).toBe("[]")

      const { fleet } = JSON.parse((yield* http(`${url}api/state`, bearer(token))).text)
      expect(fleet.workers.find((row) => row.class === "dashboard"))
        .toMatchObject({ count: 1, cps: 0, nps: 0, err: 0, p50: null, p99: null, restarts: 0 })

      yield* pool.kill("SIGHUP")
      yield* eventually(() => pool.output.stdout.split(link).length === 3)
      expect((yield* http(`${url}api/state`, bearer(token))).status).toBe(200)
      yield* pool.kill("SIGTERM")
      yield* Effect.promise(() => page.getByText("Disconnected").waitFor())
    }))

  it.scopedLive(
    "of bkpr dashboard asks for its token, and says when no pool runs or the bus has gone",
    () =>
      Effect.gen(function* () {
        const bkpr = yield* app()
        const broker = yield* bkpr.start(["broker"])
        const [{ open }] = yield* Effect.all([chromium, broker.waitFor(/127\.0\.0\.1/)], { concurrency: 2 })
        const command = yield* bkpr.start(["dashboard", "--port", "0"], { env: { BEEKEEPER_DASHBOARD_TOKEN: TOKEN } })
        const [, url] = yield* command.waitFor(/is at (\S+)\n/)
        expect(url).not.toContain(TOKEN)
        yield* Effect.promise(async () => {
          const page = await open(`${url}#token=wrong`)
          await page.getByText("That token is wrong.").waitFor()
          await page.keyboard.type(`${TOKEN}\n`)
          await page.getByText("Is a pool running?").waitFor()
          await page.getByText("No worker has reported.").waitFor()
          broker.child.kill()
          await page.getByText("has lost its bus").waitFor()
        })
        yield* command.kill("SIGTERM")
        expect((yield* command.exit).code).toBe(0)
      })
  )
})
