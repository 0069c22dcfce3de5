/** The built-in worker `dashboard`. */
import * as Config from "effect/Config"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { list, optional } from "../internal/WorkerSettings.js"
import { PoolApi } from "../PoolApi.js"
import * as DashboardServer from "./DashboardServer.js"
import * as LoginToken from "./LoginToken.js"

const options = Config.all({
  host: optional(Config.string("listen_addr")),
  port: optional(Config.number("listen_port")),
  hosts: list("hosts"),
  token: optional(Config.redacted("token")),
  readOnly: Config.withDefault(Config.boolean("read_only"), false)
})

export default Layer.scopedDiscard(Effect.gen(function* () {
  const given = yield* options
  const { seed, worker } = yield* PoolApi
  const token = given.token ?? LoginToken.generate(seed, worker)
  const url = yield* Effect.flatMap(DashboardServer.check({ ...given, token }), DashboardServer.serve)
  // The logger would also publish the token on the bus.
  yield* given.token === undefined
    ? Console.log(`The dashboard is at ${LoginToken.link(url, token)}`)
    : Effect.logInfo(`The dashboard is at ${url}`)
}))
