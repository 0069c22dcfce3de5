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
import * as Endpoint from "./Endpoint.js"
import * as Local from "./Local.js"
import * as Server from "./Server.js"
import * as Settings from "./Settings.js"

export type { Document as OpenRpcDocument } from "../../../Rpc/Description/OpenRpc.js"
export type { Local } from "./Local.js"
export type { ListenOptions } from "./Server.js"
export type { Exposed, Options, VerifyToken } from "./Settings.js"

/** Only a gateway whose services are all local does without a bus. */
type Needs<X> = X extends Local.Local ? never : Bus

/** A gateway that is listening, and where. */
export class Gateway extends Context.Tag("effect-beekeeper/Gateway")<Gateway, Server.Urls>() {}

/** Listens, and drains when its scope ends. In a pool, the processes of one worker share its ports. */
export const layer = <X extends Settings.Exposed, R = never>(
  options: Settings.Options<X, R> & Server.ListenOptions
): Layer.Layer<Gateway, ListenError | ConfigError, Needs<X> | Exclude<R, Scope.Scope>> =>
  Layer.scoped(
    Gateway,
    Settings.make(options).pipe(
      Effect.flatMap(Endpoint.make),
      Effect.flatMap((endpoint) => Server.serve(endpoint, options))
    )
  )

/** The HTTP routes, to serve as they are or to mount at any path. They work until the scope ends. */
export const httpApp = <X extends Settings.Exposed, R = never>(
  options: Settings.Options<X, R>
): Effect.Effect<HttpApp.Default, ConfigError, Scope.Scope | Needs<X> | R> =>
  Effect.zipWith(
    Effect.flatMap(Settings.make(options), Endpoint.make),
    Effect.promise(() => import("./App.js")),
    (endpoint, App) => App.make(endpoint)
  )

/** A service for `expose` that runs in this process. It takes what `Worker.layer` does, and needs no bus. */
export const local = <S extends Service, H extends Handlers<S> & NoStrangers<S, H>, E = never, R = never, RM = never>(
  service: S,
  handlers: H | Effect.Effect<H, E, R>,
  options: { readonly middleware?: Middleware<RM> | undefined } = {}
): Effect.Effect<Local.Local, E, Authorization | Scope.Scope | R | Requirements<H> | PerRequest<RM>> =>
  Effect.gen(function* () {
    const problem = OptionCheck.problem(options, { middleware: OptionCheck.ofType("function") })
    if (problem !== undefined) return yield* Effect.die(new RangeError(`A local service's ${problem}`))
    const built = Effect.isEffect(handlers) ? yield* (handlers as Effect.Effect<H, E, R>) : handlers
    return yield* Local.make(service, built as Record<string, Handler>, options.middleware as Erased | undefined)
  })

/** The OpenRPC document of some contracts, as `rpc.discover` gives it. */
export const openRpc = (services: ReadonlyArray<Service>, info?: OpenRpc.Info): OpenRpc.Document => {
  const problem = OptionCheck.problem(info ?? {}, Settings.INFO_RULES)
  if (problem !== undefined) throw new RangeError(`An OpenRPC document's ${problem}`)
  return OpenRpc.make(services.map(describe), info)
}
