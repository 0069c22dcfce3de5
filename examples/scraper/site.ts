// A small, slow site on this machine, which counts how many requests it had at once.
import { Effect } from "effect"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"

export const FLOWERS = ["borage", "clover", "heather", "lavender", "linden", "phacelia", "thyme", "willow"]

const page = (title: string, links: ReadonlyArray<string>): string =>
  `<!doctype html><title>${title}</title>${links.map((link) => `<a href="${link}">${link}</a>`).join("")}`

const pages = new Map([
  ["/", page("The meadow", ["/flowers/", "/wasps"])],
  ["/flowers/", page("Flowers", FLOWERS)],
  ...FLOWERS.map((name) => [`/flowers/${name}`, page(`All about ${name}`, ["/", "/flowers/"])] as const)
])

export const site = Effect.gen(function* () {
  let [open, most] = [0, 0]
  const server = createServer((request, response) => {
    most = Math.max(most, ++open)
    setTimeout(() => {
      open--
      const html = pages.get(request.url!)
      response.writeHead(html === undefined ? 404 : 200, { "content-type": "text/html" }).end(html)
    }, 200)
  })
  yield* Effect.acquireRelease(
    Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening")),
    () => Effect.sync(() => server.close().closeAllConnections())
  )
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, mostAtOnce: () => most }
})
