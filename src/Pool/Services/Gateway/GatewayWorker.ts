/** The built-in worker `gateway`. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { list, optional } from "../internal/WorkerSettings.js"
import * as Gateway from "./Gateway.js"

const text = (key: string): Config.Config<string | undefined> => optional(Config.string(key))
const number = (key: string): Config.Config<number | undefined> => optional(Config.number(key))
const seconds = (key: string): Config.Config<number | undefined> =>
  optional(Config.map(Config.number(key), (n) => n * 1000))

const options = Config.all({
  expose: Config.map(list("expose"), (names) => names ?? []),
  defaultService: text("default_service"),
  verifyToken: text("verify_token"),
  forwardToken: optional(Config.boolean("forward_token")),
  host: text("listen_addr"),
  port: number("listen_port"),
  socketPort: number("socket_port"),
  socketPath: text("socket_path"),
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
