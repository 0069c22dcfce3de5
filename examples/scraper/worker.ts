import { Config, Effect, Layer, Stream } from "effect"
import { Authorization, Worker } from "effect-beekeeper"
import { type Page, type PageFailed, Scraper } from "./contract.js"
import { makeFetcher } from "./fetcher.js"

export default Worker.layer(Scraper, Effect.gen(function* () {
  // Acquired before the first request, and released after the last.
  const connections = yield* Config.integer("connections")
  const fetchPage = yield* makeFetcher(yield* Config.url("site"), connections)

  return {
    // Handlers run concurrently, so one that waits for a page holds up no other.
    scrape: ({ path }) => fetchPage(path),

    crawl: ({ maxPages, path }) => {
      const seen = new Set([path])
      /** Sends the pages of one level as they come, and then goes on with what they link to. */
      const visit = (paths: ReadonlyArray<string>): Stream.Stream<Page | PageFailed> => {
        const next: Array<string> = []
        const follow = ({ links }: Page): void => {
          for (const link of links) {
            if (seen.has(link) || seen.size >= maxPages) continue
            seen.add(link)
            next.push(link)
          }
        }
        return Stream.fromIterable(paths).pipe(
          // A broken link is an item, so that it does not end the crawl.
          Stream.mapEffect((path) => Effect.merge(Effect.tap(fetchPage(path), follow)), {
            concurrency: connections,
            unordered: true
          }),
          Stream.concat(Stream.suspend(() => next.length === 0 ? Stream.empty : visit(next)))
        )
      }
      return visit([path])
    }
  }
})).pipe(Layer.provide(Authorization.allowAll))
