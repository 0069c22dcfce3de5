import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { servePage } from "../../examples/page.js"
import { project, ROOT } from "../support/bkpr.js"
import { chromium, screenshot } from "../support/chromium.js"
import { commandsOf, launch } from "../support/examples.js"
import { mosquitto } from "../support/mosquitto.js"
import { mosquittoFrontend } from "../support/routing.js"
import { lacks } from "../support/tools.js"

/** Runs an example until the scope ends, and gives the URL that it prints. */
const example = (name) => Effect.flatMap(launch(commandsOf(name)[0]), ({ printed }) => printed(/http:\S+(?= )/))

const texts = (page, selector) => expect.poll(() => page.locator(selector).allTextContents(), { timeout: 45_000 })

const chatIn = (url) =>
  Effect.flatMap(chromium, ({ errors, open }) =>
    Effect.promise(async () => {
      const [ann, bob, eve] = await Promise.all(["ann", "bob", "eve"].map(() => open(url)))
      for (const [name, page] of Object.entries({ ann, bob, eve })) {
        await page.fill("#name", name)
        await page.click("text=Join")
        await page.waitForSelector("#people li")
      }
      await texts(ann, "#people b").toEqual(["ann", "bob", "eve"])

      const heard = new Map([ann, bob, eve].map((page) => [page, []]))
      const say = async (page, text, hearers = [ann, bob, eve]) => {
        await page.fill("#text", text)
        await page.keyboard.press("Enter")
        for (const hearer of hearers) {
          heard.get(hearer).push(text)
          await texts(hearer, ".message p").toEqual(heard.get(hearer))
        }
      }
      await say(ann, "Morning! The linden is in bloom 🐝")
      await say(eve, `<img src=x onerror="document.title='hacked'"> <b>bold</b>`)
      expect([await ann.locator("#messages img, #messages b").count(), await ann.title()]).toEqual([0, "Hive chat"])
      await ann.getByLabel("Whisper bob").click()
      await say(ann, "Shall I show eve the door?", [ann, bob])
      await say(bob, "Only text gets through here.")

      await ann.getByLabel("Kick eve").click()
      await texts(eve, "#notice").toEqual(["You were kicked out by ann."])
      await texts(ann, "#people b").toEqual(["ann", "bob"])
      await screenshot(ann, "chat")
      await screenshot(eve, "chat-kicked")

      // The page's goodwill is not what keeps her out.
      await eve.evaluate(() => Object.assign(document.querySelector("#notice"), { textContent: "" }))
      await eve.evaluate(() => document.querySelector("#room").hidden = false)
      await say(eve, "Still here?", [])
      await texts(eve, "#notice").toEqual(["Your session has ended."])
      await bob.click("text=Log out")
      await texts(ann, "#people b").toEqual(["ann"])
      await texts(ann, ".message p").toEqual(heard.get(ann))
      expect(errors).toEqual([])
    }))

describe.skipIf(lacks("chromium"))("the examples in Chromium", () => {
  it.scopedLive("the calculator calculates, shows a typed error, and shares its tape", () =>
    Effect.gen(function* () {
      const [url, { errors, open }] = yield* Effect.all([example("websocket"), chromium], { concurrency: 2 })
      yield* Effect.promise(async () => {
        const [page, other] = [await open(url), await open(url)]
        await other.waitForSelector("button:enabled")
        const calculate = async (a, operator, b, shown) => {
          await page.fill("[name=a]", a)
          await page.fill("[name=b]", b)
          await page.click(`label:has-text("${operator}")`)
          await page.click("button")
          await texts(page, "output").toEqual([shown])
        }
        await calculate("0.1", "+", "0.2", "0.3")
        await calculate("1", "÷", "0", "Division by zero")
        await calculate("84", "÷", "2", "42")
        await texts(other, "li").toEqual(["84 ÷ 2 = 42", "0.1 + 0.2 = 0.3"])
        await screenshot(page, "calculator")
        expect(errors).toEqual([])
      })
    }))

  it.scopedLive("in the chat users log in, talk, whisper and kick, and markup stays text", () =>
    Effect.flatMap(example("chat"), chatIn))

  it.scopedLive.skipIf(lacks("mosquitto"))(
    "the chat does the same on four Mosquittos with the ACLs in deploy/",
    () =>
      Effect.gen(function* () {
        const acl = readFileSync(join(ROOT, "deploy/mosquitto-backend.acl"), "utf8")
        const backends = yield* Effect.replicateEffect(mosquitto({ users: { backend: "secret" }, acl }), 2)
        const frontends = yield* Effect.replicateEffect(mosquittoFrontend(undefined, "public"), 2)
        const env = Object.fromEntries([0, 1].flatMap((index) => [
          [`BACKEND_${index + 1}_PORT`, `${backends[index].port}`],
          [`FRONTEND_${index + 1}_PORT`, `${frontends[index].ports[0]}`]
        ]))
        const bkpr = yield* project()
        const start = (id) =>
          bkpr.pool(["--config-dir", join(ROOT, "examples/chat/config"), "--pool", id], {
            env: { ...env, BUS_PASSWORD: "secret" }
          })
        yield* Effect.forEach(["chat-1", "chat-2"], start, { concurrency: 2 })
        yield* chatIn(
          yield* servePage(new URL("../../examples/chat/", import.meta.url), frontends.map(({ wsUrl }) => wsUrl))
        )
      })
  )
})
