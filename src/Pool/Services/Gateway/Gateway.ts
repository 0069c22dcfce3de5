/**
 * Serves your services as standard JSON-RPC 2.0, over HTTP and sockets, to clients that do not speak MQTT.
 *
 * `Gateway.layer` runs a server, and `Gateway.httpApp` gives routes for a server of your own. Both pass calls on to
 * workers on the bus, or to handlers in this process from `Gateway.local`. A pool can also run a gateway from its
 * config alone, as the worker `"gateway"`.
 */
declare module "./Gateway.js" {}

import type * as HttpApp from "@effect/platform/HttpApp"
import type { ConfigError } from "effect/ConfigError"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/Bus.js"
import * as OptionCheck from "../../../Bus/internal/OptionCheck.js"
import type { ListenError } from "../../../Bus/ListenError.js"
import { describe } from "../../../Rpc/Description/ContractToJson.js"
import * as OpenRpc from "../../../Rpc/Description/OpenRpc.js"
import type { Service } from "../../../Rpc/Service.js"
import type { Authorization } from "../../../Worker/Authorization.js"
import type { Middleware as Erased } from "../../../Worker/Serving/Dispatcher.js"
import type { Handler } from "../../../Worker/Serving/HandlerTable.js"
import type { Handlers, NoStrangers, PerRequest, Requirements } from "../../../Worker/Serving/HandlerTypes.js"
import type { Middleware } from "../../../Worker/Worker.js"
import * as GatewayServer from "./GatewayServer.js"
import * as GatewaySettings from "./GatewaySettings.js"
import * as JsonRpcHandler from "./JsonRpcHandler.js"
import * as LocalService from "./LocalService.js"

export type { Document as OpenRpcDocument } from "../../../Rpc/Description/OpenRpc.js"
export type { Local } from "./LocalService.js"
export type { ListenOptions } from "./GatewayServer.js"
export type { Exposed, Options, VerifyToken } from "./GatewaySettings.js"

/** Only a gateway whose services are all local does without a bus. */
type Needs<X> = X extends LocalService.Local ? never : Bus

/**
 * The service that `Gateway.layer` provides. Yield it to learn where the gateway listens, as after asking for port 0.
 */
export class Gateway extends Context.Tag("effect-beekeeper/Gateway")<Gateway, GatewayServer.Urls>() {}

/**
 * Runs a JSON-RPC server for the services in `expose`, by default at `http://127.0.0.1:8000/jsonrpc`.
 *
 * It finishes its requests when it is released. In a pool, the processes of one worker share its ports. It has no TLS
 * and no rate limit, so put a reverse proxy in front of it before you open it to other machines. To add the routes to
 * an existing server, use `Gateway.httpApp`.
 *
 * @example
 * ```ts
 * import { NodeRuntime } from "@effect/platform-node"
 * import { Layer } from "effect"
 * import { Bus } from "effect-beekeeper"
 * import { Gateway } from "effect-beekeeper/gateway"
 *
 * Gateway.layer({ expose: ["shop.*"], port: 8000 }).pipe(
 *   Layer.provide(Bus.layer("mqtt://localhost:1883")),
 *   Layer.launch,
 *   NodeRuntime.runMain
 * )
 * ```
 */
export const layer = <X extends GatewaySettings.Exposed, R = never>(
  options: GatewaySettings.Options<X, R> & GatewayServer.ListenOptions
): Layer.Layer<Gateway, ListenError | ConfigError, Needs<X> | Exclude<R, Scope.Scope>> =>
  Layer.scoped(
    Gateway,
    GatewaySettings.make(options).pipe(
      Effect.flatMap(JsonRpcHandler.make),
      Effect.flatMap((handler) => GatewayServer.serve(handler, options))
    )
  )

/**
 * Makes a gateway's HTTP routes as an `HttpApp`, to serve as it is or to mount at any path. It works until the scope
 * ends.
 *
 * Use it if you already have an `@effect/platform` server, whose limits on connections and headers then apply. For a
 * server of its own, or for sockets, use `Gateway.layer`.
 *
 * @example
 * ```ts
 * import { HttpRouter, HttpServerResponse } from "@effect/platform"
 * import { Effect } from "effect"
 * import { Gateway } from "effect-beekeeper/gateway"
 *
 * const routes = Effect.gen(function* () {
 *   const jsonRpc = yield* Gateway.httpApp({ expose: ["shop.*"] })
 *   return HttpRouter.empty.pipe(
 *     HttpRouter.get("/health", HttpServerResponse.text("ok")),
 *     HttpRouter.mountApp("/jsonrpc", jsonRpc)
 *   )
 * })
 * ```
 */
export const httpApp = <X extends GatewaySettings.Exposed, R = never>(
  options: GatewaySettings.Options<X, R>
): Effect.Effect<HttpApp.Default, ConfigError, Scope.Scope | Needs<X> | R> =>
  Effect.zipWith(
    Effect.flatMap(GatewaySettings.make(options), JsonRpcHandler.make),
    Effect.promise(() => import("./PlatformHttpApp.js")),
    (handler, PlatformHttpApp) => PlatformHttpApp.make(handler)
  )

/**
 * Joins a contract to handlers that run in the gateway's own process. List the result in `expose`.
 *
 * Use it for a JSON-RPC server with no broker: a gateway whose services are all local needs no `Bus`. It takes the same
 * handlers as `Worker.layer` and also requires an `Authorization`, but has no `concurrency` limit. To spread the work
 * over processes, use `Worker.layer`.
 *
 * @example
 * ```ts
 * import { Effect, Layer, Schema } from "effect"
 * import { Authorization, Method, Service } from "effect-beekeeper"
 * import { Gateway } from "effect-beekeeper/gateway"
 *
 * const Greeter = Service.make("greeter", {
 *   hello: Method.call({ params: Schema.Struct({ name: Schema.String }), result: Schema.String })
 * })
 *
 * const Server = Layer.unwrapScoped(Effect.gen(function* () {
 *   const greeter = yield* Gateway.local(Greeter, { hello: ({ name }) => Effect.succeed(`Hello, ${name}`) })
 *   return Gateway.layer({ expose: [greeter], port: 8000 })
 * })).pipe(Layer.provide(Authorization.allowAll))
 * ```
 */
export const local = <S extends Service, H extends Handlers<S> & NoStrangers<S, H>, E = never, R = never, RM = never>(
  service: S,
  handlers: H | Effect.Effect<H, E, R>,
  options: {
    /** Runs around each of this service's handlers. */
    readonly middleware?: Middleware<RM> | undefined
  } = {}
): Effect.Effect<LocalService.Local, E, Authorization | Scope.Scope | R | Requirements<H> | PerRequest<RM>> =>
  Effect.gen(function* () {
    const problem = OptionCheck.problem(options, { middleware: OptionCheck.ofType("function") })
    if (problem !== undefined) return yield* Effect.die(new RangeError(`A local service's ${problem}`))
    const built = Effect.isEffect(handlers) ? yield* (handlers as Effect.Effect<H, E, R>) : handlers
    return yield* LocalService.make(service, built as Record<string, Handler>, options.middleware as Erased | undefined)
  })

/**
 * Describes contracts as an OpenRPC document, with nothing running. Use it in a build step, to publish API docs or to
 * generate clients in other languages. A running gateway gives such a document from its method `rpc.discover`.
 */
export const openRpc = (services: ReadonlyArray<Service>, info?: OpenRpc.Info): OpenRpc.Document => {
  const problem = OptionCheck.problem(info ?? {}, GatewaySettings.INFO_RULES)
  if (problem !== undefined) throw new RangeError(`An OpenRPC document's ${problem}`)
  return OpenRpc.make(services.map(describe), info)
}
