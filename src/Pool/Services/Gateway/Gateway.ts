/** Services for anything that speaks JSON-RPC 2.0 over HTTP or a socket: as a server, or as an `HttpApp`. */
import type * as HttpApp from "@effect/platform/HttpApp"
import type { ConfigError } from "effect/ConfigError"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/BusService.js"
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

/** A gateway that is listening, and where. */
export class Gateway extends Context.Tag("effect-beekeeper/Gateway")<Gateway, GatewayServer.Urls>() {}

/** Listens, and drains when its scope ends. In a pool, the processes of one worker share its ports. */
export const layer = <X extends GatewaySettings.Exposed, R = never>(
  options: GatewaySettings.Options<X, R> & GatewayServer.ListenOptions
): Layer.Layer<Gateway, ListenError | ConfigError, Needs<X> | Exclude<R, Scope.Scope>> =>
  Layer.scoped(
    Gateway,
    GatewaySettings.make(options).pipe(
      Effect.flatMap(JsonRpcHandler.make),
      Effect.flatMap((endpoint) => GatewayServer.serve(endpoint, options))
    )
  )

/** The HTTP routes, to serve as they are or to mount at any path. They work until the scope ends. */
export const httpApp = <X extends GatewaySettings.Exposed, R = never>(
  options: GatewaySettings.Options<X, R>
): Effect.Effect<HttpApp.Default, ConfigError, Scope.Scope | Needs<X> | R> =>
  Effect.zipWith(
    Effect.flatMap(GatewaySettings.make(options), JsonRpcHandler.make),
    Effect.promise(() => import("./PlatformHttpApp.js")),
    (endpoint, App) => App.make(endpoint)
  )

/** A service for `expose` that runs in this process. It takes what `Worker.layer` does, and needs no bus. */
export const local = <S extends Service, H extends Handlers<S> & NoStrangers<S, H>, E = never, R = never, RM = never>(
  service: S,
  handlers: H | Effect.Effect<H, E, R>,
  options: { readonly middleware?: Middleware<RM> | undefined } = {}
): Effect.Effect<LocalService.Local, E, Authorization | Scope.Scope | R | Requirements<H> | PerRequest<RM>> =>
  Effect.gen(function* () {
    const problem = OptionCheck.problem(options, { middleware: OptionCheck.ofType("function") })
    if (problem !== undefined) return yield* Effect.die(new RangeError(`A local service's ${problem}`))
    const built = Effect.isEffect(handlers) ? yield* (handlers as Effect.Effect<H, E, R>) : handlers
    return yield* LocalService.make(service, built as Record<string, Handler>, options.middleware as Erased | undefined)
  })

/** The OpenRPC document of some contracts, as `rpc.discover` gives it. */
export const openRpc = (services: ReadonlyArray<Service>, info?: OpenRpc.Info): OpenRpc.Document => {
  const problem = OptionCheck.problem(info ?? {}, GatewaySettings.INFO_RULES)
  if (problem !== undefined) throw new RangeError(`An OpenRPC document's ${problem}`)
  return OpenRpc.make(services.map(describe), info)
}
