/**
 * The keys of the built-in workers, so that a typo is an error: a misspelt `expose` would open every service.
 * Each worker applies its own defaults, since most can also be made in code.
 */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Json from "../../Bus/Config/RelaxedJson.js"
import * as Setting from "../../Bus/Config/Setting.js"
import { MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import { MAX_BATCH } from "../../Rpc/Codec/RpcMessage.js"
import * as CustomProperties from "../../Rpc/internal/CustomProperties.js"
import * as ExposeList from "../../Rpc/internal/ExposeList.js"
import * as BuiltInNames from "./BuiltInNames.js"

const service = Setting.of(Schema.String.pipe(Schema.filter(ExposeList.isPattern)), ExposeList.PATTERN)
const property: Setting.Reader<string> = (value) =>
  Effect.flatMap(Setting.text(value), (name) => {
    const problem = CustomProperties.nameProblem(name)
    return problem === undefined ? Effect.succeed(name) : Json.error(value, problem)
  })
const port = Setting.integer(0, 65_535)

const listen_addr = { read: Setting.address, help: "The address to listen on. Default: 127.0.0.1." }
const hosts = {
  read: Setting.list(Setting.text),
  help: "The names that the Host header may have, beside localhost and addresses, or *."
}
const max_request_size = { read: Setting.integer(1, MAX_MESSAGE_SIZE), help: "In bytes. Default: 1048576." }

const router: Setting.Table = {
  frontend_role: { read: Setting.id, help: "The bus_role of the frontend buses. Default: frontend." },
  expose: {
    read: Setting.list(service),
    help: "The services that frontends may reach, such as shop or shop.*. Default: all but the built-in ones."
  },
  forward_properties: {
    read: Setting.list(property),
    help: "The user properties of a frontend's requests that reach the workers, such as locale. Default: none."
  },
  session_timeout: {
    read: Setting.number(0.1, 366 * 86_400),
    help: "Seconds that a session lasts with no request. Default: 1800."
  },
  session_file: {
    read: Setting.of(Schema.Union(Schema.NonEmptyString, Schema.Literal(false, 0)), "a path, or false"),
    help: "Where sessions are saved, or false. Default: a file in the state folder."
  },
  shutdown_wait: {
    read: Setting.seconds(0),
    help: "Seconds that the last router of a bus goes on delivering, once its calls are answered. Default: 2."
  },
  max_request_size,
  rate_limit: { read: Setting.number(0, 1e9), help: "Requests a second from one client; 0 is no limit. Default: 200." },
  anonymous_rate_limit: {
    read: Setting.number(0, 1e9),
    help: "The same, for all clients without a session together. Default: 5000."
  }
}

const gateway: Setting.Table = {
  expose: {
    read: Setting.nonEmptyList(service),
    required: true,
    help: "The services to serve, such as shop or shop.*."
  },
  default_service: { read: Setting.text, help: "The service of the methods whose names have no dot." },
  verify_token: {
    read: Setting.of(Schema.String.pipe(Schema.filter(ExposeList.isMethod)), ExposeList.METHOD),
    help: "The method that verifies a bearer token, such as tokens.verify."
  },
  forward_token: { read: Setting.flag, help: "With false, bearer tokens are ignored. Default: true." },
  listen_addr,
  listen_port: { read: port, help: "For HTTP; 0 takes a free one. Default: 8000." },
  socket_port: { read: port, help: "Also take JSON texts over TCP." },
  socket_path: { read: Setting.path, help: "Also take JSON texts over a Unix socket." },
  origins: {
    read: Setting.list(Setting.text),
    help: "The web pages that may call, such as https://shop.example, or *."
  },
  hosts,
  max_request_size,
  max_batch: { read: Setting.integer(1, MAX_BATCH), help: "Requests in a batch. Default: 100." },
  max_connections: { read: Setting.integer(1, 1_000_000), help: "For each process. Default: 1024." },
  timeout: { read: Setting.seconds(0.001), help: "Seconds that a call may take. Default: 60." },
  read_timeout: {
    read: Setting.seconds(0.001),
    help: "Seconds that a client may take to send a request, or to take a response. Default: 10."
  },
  api_title: { read: Setting.text, help: "For the OpenRPC document. Default: Services." },
  api_version: { read: Setting.text, help: "For the OpenRPC document. Default: 0.0.0." }
}

const dashboard: Setting.Table = {
  listen_addr,
  listen_port: { read: port, help: "0 takes a free one. Default: 8008." },
  token: { read: Setting.text, isSecret: true, help: "The login. Default: a random one." },
  hosts,
  read_only: { read: Setting.flag, help: "Allow no calls from the page. Default: false." }
}

export const tables: Readonly<Record<BuiltInNames.Name, Setting.Table>> = {
  router,
  gateway,
  dashboard,
  supervisor: {},
  logtail: {
    buffer_entries: {
      read: Setting.integer(1, 1_000_000),
      aliases: ["max_size"],
      help: "How many entries it keeps. Default: 10000."
    }
  },
  sinkhole: {
    refuse_after: { read: Setting.seconds(0), help: "Seconds without a worker before it steps in. Default: 5." }
  }
}

/** Undefined for a user's module. */
export const of = (module: string): Setting.Table | undefined => {
  const name = BuiltInNames.find(module)
  return name && tables[name]
}
