import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, Stream } from "effect"
import { Client } from "effect-beekeeper"
import { layerPool } from "../pool.js"
import { type Page, type PageFailed, Scraper } from "./contract.js"
import { FLOWERS, site } from "./site.js"

const show = (page: Page | PageFailed): Effect.Effect<void> =>
  Console.log(`  ${page.path.padEnd(18)} ${page._tag === "Page" ? page.title : `failed: ${page.reason}`}`)

const client = Effect.gen(function* () {
  const scraper = yield* Client.make(Scraper)

  yield* Console.log(`${FLOWERS.length} calls at once:`)
  const pages = yield* Effect.forEach(FLOWERS, (name) => scraper.scrape({ path: `/flowers/${name}` }), {
    concurrency: "unbounded"
  })
  yield* Effect.forEach(pages, show)

  yield* Console.log("A typed error:")
  yield* Effect.catchTag(scraper.scrape({ path: "/hornets" }), "PageFailed", show)

  yield* Console.log("A crawl, as a stream:")
  yield* Stream.runForEach(scraper.crawl({ path: "/", maxPages: 50 }), show)
})

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  const { mostAtOnce, url } = yield* site
  process.env.SITE_URL = url
  yield* Effect.provide(client, layerPool(new URL("config", import.meta.url)))
  yield* Console.log(`The site had at most ${mostAtOnce()} requests at once`)
})))
