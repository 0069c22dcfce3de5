/** Serves the page's files, which hold no data and need no login, and the routes under api/, which need it. */
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import { readFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"
import type { Bus } from "../../../Bus/Bus.js"
import * as CrossSiteCheck from "../../Http/CrossSiteCheck.js"
import { refuse, type Request, type Response } from "../../Http/HttpMessage.js"
import * as RouteTable from "../../Http/RouteTable.js"
import type { DashboardData } from "./DashboardData.js"
import * as FormRequest from "./FormRequest.js"
import * as LoginToken from "./LoginToken.js"

export interface Access {
  readonly token: Redacted.Redacted
  readonly hosts: ReadonlySet<string>
  readonly readOnly: boolean
}

const ALWAYS = {
  "content-security-policy": [
    "default-src 'none'",
    ...["script", "style", "img", "connect"].map((kind) => `${kind}-src 'self'`),
    ...["base-uri", "form-action", "frame-ancestors", "trusted-types"].map((name) => `${name} 'none'`),
    "require-trusted-types-for 'script'"
  ].join("; "),
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store"
}

/** A link from another site may open the page, but only the page may use the routes under api/. */
const ANY_SITE = new Set(["*"])
const OWN_SITE = new Set<string>()

const ok = (type: string, text: string): Response =>
  ({ status: 200, headers: { "content-type": `${type}; charset=utf-8` }, text })

// By way of the package's root, since only dist/ has the built page, and the build also puts this module in a bundle.
const MANIFEST = createRequire(import.meta.url).resolve("effect-beekeeper/package.json")
const PAGE = join(MANIFEST, "../dist/Pool/Services/Dashboard/Page")

const file = (name: string, type: string): Response => ok(type, readFileSync(join(PAGE, name), "utf8"))

const READ_ONLY = Effect.fail("This dashboard is read-only.")

/** Its result is sent as JSON, and its failure as text. */
type Api = (query: (key: string) => string, request: Request) => Effect.Effect<unknown, string, Bus>

export const make = (
  { hosts, readOnly, token }: Access,
  data: DashboardData
): (request: Request) => Effect.Effect<Response, never, Bus> => {
  const state: Api = (query) =>
    Effect.map(data.state(query("worker"), Number(query("since")) || 0), (found) => ({ ...found, readOnly }))
  const log: Api = (query) =>
    data.log({
      level: Number.parseInt(query("level").slice(0, 1)) || 9,
      host: query("host"),
      pool: query("pool"),
      service: query("service"),
      message: query("message")
    })
  const findRoute = RouteTable.make<Response | Api>([
    // Read once, so that an upgrade on disk cannot give this server another release's page.
    [["GET", "HEAD"], "/", file("index.html", "text/html")],
    [["GET", "HEAD"], "/main.js", file("main.js", "text/javascript")],
    [["GET", "HEAD"], "/style.css", file("style.css", "text/css")],
    [["GET", "HEAD"], "/icon.svg", file("icon.svg", "image/svg+xml")],
    [["GET"], "/api/state", state],
    [["GET"], "/api/log", log],
    [["GET"], "/api/methods", (query) => data.methods(query("service"))],
    [["POST"], "/api/call", (_, request) => readOnly ? READ_ONLY : FormRequest.run(request)]
  ])

  const respond = Effect.fnUntraced(function* (request: Request) {
    const { headers, method, peer, url } = request
    const { query = "", target } = findRoute(method, url) ?? {}
    const isFile = typeof target === "object"
    const refusal = CrossSiteCheck.check({ hosts, origins: isFile ? ANY_SITE : OWN_SITE }, headers, peer)
    if (refusal) return refuse(403, refusal.replace(/not in the setting "origins"$/, "not the dashboard's"))
    if (target === undefined) return refuse(404, "Not found")
    if (isFile) return target
    if (!LoginToken.matches(token, headers.authorization)) {
      return refuse(401, "The token is missing or wrong", { "www-authenticate": "Bearer" })
    }
    const params = new URLSearchParams(`?${query}`)
    return ok("application/json", JSON.stringify(yield* target((key) => params.get(key) ?? "", request)))
  })

  return (request) =>
    respond(request).pipe(
      Effect.catchAll((problem) => Effect.succeed(refuse(422, problem))),
      Effect.catchAllDefect((defect) =>
        Effect.as(Effect.logError("The dashboard failed", defect), refuse(500, "The dashboard failed. See its log."))
      ),
      Effect.map((response) => ({ ...response, headers: { ...ALWAYS, ...response.headers } }))
    )
}
