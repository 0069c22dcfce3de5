import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { build } from "esbuild"
import { createServer } from "node:http"
import { gzipSync } from "node:zlib"
import { eventually } from "./support/basics.js"
import { project } from "./support/bkpr.js"
import { withLogs } from "./support/buses.js"
import { chromium, INSECURE_HOST } from "./support/chromium.js"
import { withPausingClock } from "./support/clocks.js"
import { range, relay, site } from "./support/routing.js"
import { lacks } from "./support/tools.js"

const FILES = {
  "contract.ts": `
    import * as Schema from "effect/Schema"
    import { Method, Service } from "effect-beekeeper"
    const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })
    export const App = Service.make("app", {
      echo: any, login: any, whoami: any,
      count: Method.stream({ params: Schema.Number, item: Schema.Number }),
      news: Method.notification({ params: Schema.Unknown })
    })`,
  "page.ts": `
    import { Bus, PromiseClient } from "effect-beekeeper/browser"
    import { App } from "./contract.js"
    Object.assign(globalThis, { Bus, PromiseClient, App })`
}

const bundle = Effect.flatMap(project(FILES), ({ folder }) =>
  Effect.promise(() =>
    build({
      absWorkingDir: folder,
      entryPoints: ["page.ts"],
      bundle: true,
      minify: true,
      format: "esm",
      platform: "browser",
      metafile: true,
      write: false
    })
  ))

describe("the browser client", () => {
  it.scopedLive("bundles, with a contract that imports the package's main entry, into one small file", () =>
    Effect.gen(function* () {
      const { metafile, outputFiles, warnings } = yield* bundle
      expect(warnings).toEqual([])
      expect(Object.values(metafile.outputs).flatMap(({ imports }) => imports)).toEqual([])
      expect(
        Object.keys(metafile.inputs).filter((path) => /dist\/(Worker|Pool|Cli|Bus\/Broker)|readable-stream/.test(path))
      ).toEqual([])
      expect(gzipSync(outputFiles[0].contents).length).toBeLessThan(230_000)
    }))

  it.live.skipIf(lacks("chromium"))(
    "works in an insecure page whose timers stand still, and keeps its session",
    () =>
      withLogs(() =>
        Effect.gen(function* () {
          const [{ outputFiles }, { errors, open }, { frontend, worker }] = yield* Effect.all([
            bundle,
            chromium,
            site()
          ], { concurrency: 3 })
          const link = yield* relay(frontend.wsUrl)
          const server = createServer((request, response) =>
            request.url === "/page.js"
              ? response.writeHead(200, { "content-type": "text/javascript" }).end(outputFiles[0].contents)
              : response.end(
                `<!doctype html><link rel="icon" href="data:,"><script type="module" src="page.js"></script>`
              )
          )
          yield* Effect.acquireRelease(
            Effect.async((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
            () => Effect.sync(() => server.close().closeAllConnections())
          )
          // A background tab at its worst: while `isThrottled`, a new timer waits for a minute.
          const page = yield* Effect.promise(() =>
            open(`http://${INSECURE_HOST}:${server.address().port}/`, () => {
              for (const name of ["setTimeout", "setInterval"]) {
                const real = globalThis[name]
                globalThis[name] = (task, millis, ...rest) =>
                  real(task, globalThis.isThrottled ? Math.max(millis ?? 0, 60_000) : millis, ...rest)
              }
              const send = WebSocket.prototype.send
              globalThis.pings = 0
              WebSocket.prototype.send = function (bytes) {
                if (bytes[0] === 0xc0) globalThis.pings++
                send.call(this, bytes)
              }
            })
          )
          const inPage = (code: string) => Effect.promise(() => page.evaluate(`(async () => { ${code} })()`))

          expect(
            yield* inPage(`
          isThrottled = true
          bus = await PromiseClient.connect(Bus.layer({ url: "${
            link.url.replace("//", "//frontend:secret@")
          }", keepAlive: "5 seconds" }))
          app = await bus.client(App)
          news = [], states = []
          await app.news.listen((item) => news.push(item))
          await bus.watch((isOnline) => states.push(isOnline))
          await app.login("ann")
          const items = []
          for await (const item of app.count(100)) items.push(item - 1)
          const large = await Promise.all([1, 2, 3].map(() => app.echo("é".repeat(400_000))))
          return [isSecureContext, await app.whoami(), items, large.map((text) => text.length)]
        `)
          ).toEqual([false, "token-ann", range(100), [400_000, 400_000, 400_000]])
          yield* eventually(inPage(`return pings > 0`))

          yield* inPage(`isThrottled = false`)
          yield* link.drop
          yield* eventually(inPage(`return states.join() === "true,false,true"`))
          expect(yield* inPage(`return app.whoami()`)).toBe("token-ann")
          yield* worker.app.news("private", { address: "frontend.ann" })
          yield* worker.app.news("public", { address: "frontend" })
          yield* eventually(inPage(`return news.sort().join() === "private,public"`))

          const refusal = (url) =>
            inPage(`return PromiseClient.connect(Bus.layer("${url}")).catch((error) => error.reason)`)
          expect(yield* refusal(frontend.url)).toBe("Invalid")
          expect(yield* refusal(frontend.wsUrl.replace("//", "//frontend:wrong@"))).toBe("Refused")
          expect(yield* inPage(`await bus.close(); return app.echo(1).catch((error) => error.reason)`)).toBe("Closed")
          expect(errors).toEqual([])
        })
      ).pipe(withPausingClock)
  )
})
