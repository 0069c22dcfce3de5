/** The built-in worker `gateway`. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { resolve } from "node:path"
import * as Gateway from "./Gateway.js"

const optional = <A>(config: Config.Config<A>): Config.Config<A | undefined> =>
  Config.map(Config.option(config), Option.getOrUndefined)

const list = (key: string): Config.Config<Array<string> | undefined> => optional(Config.array(Config.string(), key))
const text = (key: string): Config.Config<string | undefined> => optional(Config.string(key))
const number = (key: string): Config.Config<number | undefined> => optional(Config.number(key))
const seconds = (key: string): Config.Config<number | undefined> =>
  optional(Config.map(Config.number(key), (n) => n * 1000))

const options = Config.all({
  expose: Config.map(list("expose"), (names) => names ?? []),
  defaultService: text("default_service"),
  host: text("listen_addr"),
  port: number("listen_port"),
  socketPort: number("socket_port"),
  socketPath: Config.map(text("socket_path"), (path) => path && resolve(process.env.BEEKEEPER_CONFIG_DIR ?? "", path)),
  origins: list("origins"),
  hosts: list("hosts"),
  maxRequestSize: number("max_request_size"),
  maxBatch: number("max_batch"),
  maxConnections: number("max_connections"),
  timeout: seconds("timeout"),
  readTimeout: seconds("read_timeout"),
  title: text("api_title"),
  version: text("api_version")
})

export default Layer.unwrapEffect(Effect.map(options, Gateway.layer))
