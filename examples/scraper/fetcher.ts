// The scoped resource: a few keep-alive connections to one site, which all the handlers share.
import { Effect, type Scope } from "effect"
import { Agent, get, type IncomingMessage } from "node:http"
import { type Page, PageFailed } from "./contract.js"

const MAX_CHARACTERS = 1_000_000

const download = async (url: URL, agent: Agent, signal: AbortSignal): Promise<string> => {
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    get(url, { agent, signal }, resolve).on("error", reject)
  )
  let html = ""
  for await (const part of response.setEncoding("utf8")) {
    if ((html += part).length > MAX_CHARACTERS) throw new Error("too large")
  }
  if (response.statusCode !== 200) throw new Error(`HTTP ${response.statusCode}`)
  return html
}

export type Fetcher = (path: string) => Effect.Effect<Page, PageFailed>

export const makeFetcher = (site: URL, connections: number): Effect.Effect<Fetcher, never, Scope.Scope> =>
  Effect.gen(function* () {
    const agent = yield* Effect.acquireRelease(
      Effect.as(
        Effect.log(`Up to ${connections} connections`),
        new Agent({ keepAlive: true, maxSockets: connections })
      ),
      (agent) => Effect.zipRight(Effect.sync(() => agent.destroy()), Effect.log("Closed the connections"))
    )
    // Neither a caller nor a link may lead the worker to another host.
    const within = (link: string, base: URL): Array<URL> =>
      URL.canParse(link, base.href) ? [new URL(link, base)].filter(({ origin }) => origin === site.origin) : []

    return (path) =>
      Effect.gen(function* () {
        const [url] = within(path, site)
        if (url === undefined) return yield* new PageFailed({ path, reason: "not on this site" })
        // The signal aborts the download when the caller leaves, or its deadline passes.
        const html = yield* Effect.tryPromise({
          try: (signal) => download(url, agent, signal),
          catch: (error) => new PageFailed({ path, reason: (error as Error).message })
        }).pipe(
          Effect.timeoutFail({ duration: "20 seconds", onTimeout: () => new PageFailed({ path, reason: "too slow" }) })
        )
        // Enough for this site. Real pages need an HTML parser.
        const title = /<title>([^<]*)/.exec(html)?.[1] ?? ""
        const links = [...html.matchAll(/<a href="([^"]*)"/g)].flatMap(([, link]) => within(link!, url))
        return { _tag: "Page", path, title, links: links.map(({ pathname }) => pathname) } as const
      })
  })
