// Serves an example's page on a free loopback port. In a project of your own, any bundler and web server will do.
import { Effect, type Scope } from "effect"
import { build } from "esbuild"
import { readFileSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { fileURLToPath } from "node:url"

/** Bundles the folder's page.ts, in which `FRONTENDS` lists the brokers' URLs. Succeeds with the page's URL. */
export const servePage = (folder: URL, frontends: ReadonlyArray<string>): Effect.Effect<string, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { outputFiles } = yield* Effect.promise(() =>
      build({
        entryPoints: [fileURLToPath(new URL("page.ts", folder))],
        define: { FRONTENDS: JSON.stringify(frontends) },
        bundle: true,
        minify: true,
        format: "esm",
        platform: "browser",
        write: false
      })
    )
    const files = new Map<string | undefined, readonly [type: string, body: Uint8Array]>([
      ["/", ["text/html", readFileSync(new URL("index.html", folder))]],
      ["/page.css", ["text/css", readFileSync(new URL("page.css", folder))]],
      ["/page.js", ["text/javascript", outputFiles[0]!.contents]]
    ])
    // MQTT.js keeps the connection alive from a web worker, which a background tab does not slow down.
    const policy = `default-src 'self'; img-src data:; worker-src blob:; connect-src ${frontends.join(" ")}`
    const server = createServer((request, response) => {
      const [type, body] = files.get(request.url) ?? []
      if (body === undefined) return response.writeHead(404).end()
      response.writeHead(200, { "content-type": `${type}; charset=utf-8`, "content-security-policy": policy }).end(
        body
      )
    })
    yield* Effect.acquireRelease(
      Effect.async<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => server.close().closeAllConnections())
    )
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`
  })
