/** The page's files, which hold no data and need no login, and the routes under api/, which do. */
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import type { Bus } from "../../../Bus/BusService.js"
import * as CrossSiteCheck from "../../Http/CrossSiteCheck.js"
import type { Request, Response } from "../Gateway/GatewayRoutes.js"
import type { DashboardData } from "./DashboardData.js"
import * as FormRequest from "./FormRequest.js"
import * as LoginToken from "./LoginToken.js"

export interface Rules {
  readonly token: Redacted.Redacted
  readonly hosts: ReadonlySet<string>
  readonly readOnly: boolean
}

const FILES = [
  ["/", "index.html", "text/html"],
  ["/main.js", "main.js", "text/javascript"],
  ["/style.css", "style.css", "text/css"],
  ["/icon.svg", "icon.svg", "image/svg+xml"]
] as const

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

const respond = (status: number, type: string, text: string, headers: Response["headers"] = {}): Response => ({
  status,
  headers: { ...ALWAYS, "content-type": `${type}; charset=utf-8`, ...headers },
  text
})

/** The body may be unread, and is not worth reading. */
const refuse = (status: number, text: string, headers: Response["headers"] = {}): Effect.Effect<Response> =>
  Effect.succeed(respond(status, "text/plain", `${text}\n`, { connection: "close", ...headers }))

/** A link from another site may open the page, but only the page may use the routes. */
const ANY_SITE = new Set(["*"])
const OWN_SITE = new Set<string>()

const decodeAttempt = Schema.decodeUnknown(Schema.parseJson(FormRequest.FormRequest))

export const make = (
  { hosts, readOnly, token }: Rules,
  monitor: DashboardData
): (request: Request) => Effect.Effect<Response, never, Bus> => {
  // Read once, so that an upgrade on disk cannot give this server another release's page.
  // By way of the package's root, since only dist/ has the built page.
  const folder = fileURLToPath(new URL("../../../../dist/Pool/Services/Dashboard/Page", import.meta.url))
  const files = new Map<string, Response>(
    FILES.map(([path, name, type]) => [path, respond(200, type, readFileSync(join(folder, name), "utf8"))])
  )

  type Route = (query: (key: string) => string, request: Request) => Effect.Effect<unknown, string, Bus>
  const routes = new Map(Object.entries<Route>({
    "GET /api/state": (query) =>
      Effect.map(monitor.state(query("worker"), Number(query("since")) || 0), (state) => ({ ...state, readOnly })),
    "GET /api/log": (query) =>
      monitor.log({
        level: Number.parseInt(query("level").slice(0, 1)) || 9,
        host: query("host"),
        pool: query("pool"),
        service: query("service"),
        message: query("message")
      }),
    "GET /api/methods": (query) => monitor.methods(query("service")),
    "POST /api/call": (_, { body, peer }) =>
      readOnly ? Effect.fail("This dashboard is read-only.") : body.pipe(
        Effect.mapError((fault) => `The request was ${fault}.`),
        Effect.flatMap((bytes) =>
          Effect.orElseFail(
            decodeAttempt(new TextDecoder().decode(bytes)),
            () => "Expected JSON with method, kind, params and auth."
          )
        ),
        Effect.flatMap((attempt) => FormRequest.run(attempt, peer))
      )
  }))

  return (request) => {
    const { headers, method, peer, url } = request
    const path = url.split("?", 1)[0]!
    const file = method === "GET" || method === "HEAD" ? files.get(path) : undefined
    const objection = CrossSiteCheck.check({ hosts, origins: file ? ANY_SITE : OWN_SITE }, headers, peer)
    if (objection !== undefined)
      return refuse(403, objection.replace(/not in the setting "origins"$/, "not the dashboard's"))
    if (file) return Effect.succeed(file)
    const route = routes.get(`${method} ${path}`)
    if (route === undefined) return refuse(404, "Not found")
    if (!LoginToken.matches(token, headers.authorization)) {
      return refuse(401, "The token is missing or wrong", { "www-authenticate": "Bearer" })
    }
    const query = new URLSearchParams(url.slice(path.length))
    return Effect.suspend(() => route((key) => query.get(key) ?? "", request)).pipe(
      Effect.map((value) => respond(200, "application/json", JSON.stringify(value))),
      Effect.catchAll((problem) => refuse(422, problem)),
      Effect.catchAllDefect((defect) =>
        Effect.zipRight(
          Effect.logError("The dashboard failed", defect),
          refuse(500, "The dashboard failed. See its log.")
        )
      )
    )
  }
}
