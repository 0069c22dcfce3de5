/** The types of a worker's handlers. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type * as Method from "../../Rpc/Method.js"
import type { Refusal } from "../../Rpc/RpcError.js"
import type { Service } from "../../Rpc/Service.js"
import type { AnyIdentity, Identifies } from "../Authorization.js"
import type { Request } from "./Request.js"

type Handler<M extends Method.Method> = (params: M["Type"]["params"], request: Request) => M extends Method.Stream
  ? Stream.Stream<M["Type"]["result"], M["Type"]["error"] | Refusal, unknown>
  : Effect.Effect<M["Type"]["result"], M["Type"]["error"] | Refusal, unknown>

type Notifications<S extends Service> = {
  [K in keyof S["methods"]]: S["methods"][K] extends Method.Notification ? K : never
}[keyof S["methods"]]

/**
 * The handlers of the contract `S`: one for each call and stream, and for those notifications that the worker wants.
 *
 * A handler takes the decoded params and the request. It returns an effect, or a stream for a stream method, which may
 * fail with the method's declared errors or an `RpcError.Refusal`. For handlers that you define apart from
 * `Worker.layer`, write `satisfies Worker.Handlers<typeof Cart>`: a type annotation would lose the services that they
 * require.
 */
export type Handlers<S extends Service> =
  & { readonly [K in Exclude<keyof S["methods"], Notifications<S>>]: Handler<S["methods"][K]> }
  & { readonly [K in Notifications<S>]?: Handler<S["methods"][K]> }

/** Rules out a handler that the contract has no method for, such as a misspelt notification's. */
export type NoStrangers<S extends Service, H> = {
  readonly [K in Exclude<keyof H, keyof S["methods"]>]: `the contract has no method ${K & string}`
}

type RequiredBy<Handler> = Handler extends (...args: never) => infer Out
  ? Out extends Effect.Effect<unknown, unknown, infer R> ? R
  : Out extends Stream.Stream<unknown, unknown, infer R> ? R
  : never
  : never

/** Each request brings a scope. It brings an identity too, so the layer asks for an authorization that gives it. */
export type PerRequest<R> = R extends AnyIdentity ? Identifies<R> : R extends Scope.Scope ? never : R

/** What a set of handlers requires. */
export type Requirements<H> = PerRequest<RequiredBy<H[keyof H]>>
