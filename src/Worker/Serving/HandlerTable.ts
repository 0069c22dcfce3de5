/** Which handler serves a name, with the method's schemas around it. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as Codec from "../../Rpc/Codec/Codec.js"
import * as Eager from "../../Rpc/internal/Eager.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import type { Method } from "../../Rpc/Method.js"
import * as RpcError from "../../Rpc/RpcError.js"
import type { Service } from "../../Rpc/Service.js"
import { MethodMetrics } from "../Monitoring/MethodMetrics.js"
import { exactParamsOf, type Request } from "./Request.js"

/** A handler with its types erased: the layer's signature has checked them. */
export type Handler = (params: unknown, request: Request) => unknown

/** Takes a stream's items as JSON text, and returns when there is room for more. */
export type Emit = (items: ReadonlyArray<string>) => Effect.Effect<void, RpcError.MessageTooLarge>

export interface Route {
  /** Absent where the service has no such method. */
  readonly method: Method | undefined
  /** The method's full name, or `service.*`. Unlike a request's, it is fit for a label. */
  readonly name: string
  readonly metrics: MethodMetrics
  /** Succeeds with the result as JSON text. It may throw. */
  readonly run: (request: Request, emit: Emit) => Effect.Effect<string, unknown>
  readonly errors: Codec.Codec | undefined
}

const invalidParams = (errors: Codec.ValidationErrors): RpcError.InvalidParams =>
  new RpcError.InvalidParams({ data: Codec.issuesOf(errors) })

/** A handler's bug, which is logged with each path and expectation, and never with the value. */
export const unfit = (what: string) => (errors: Codec.ValidationErrors): Effect.Effect<never> =>
  Effect.die(new TypeError(`${what} does not fit its schema: ${Codec.describe(errors)}`))

const runner = (method: Method, handler: Handler): Route["run"] => {
  const params = Codec.make(method.params)
  const result = Codec.make(method.result)
  const decode = (request: Request): Effect.Effect<unknown, RpcError.InvalidParams> =>
    Eager.mapError(params.decodeParams(params.isExact ? exactParamsOf(request) : request.params), invalidParams)
  // A stream's items are inside a list.
  const [onUnfit, options] = method.kind === "stream" ? [unfit("An item"), { depth: 2 }] : [unfit("The result"), {}]
  const encode = (value: unknown): Effect.Effect<string> => Eager.catchAll(result.print(value, options), onUnfit)

  if (method.kind !== "stream") {
    return (request) => {
      const handle = (decoded: unknown): Effect.Effect<unknown, unknown> => {
        const effect = handler(decoded, request)
        if (Effect.isEffect(effect)) return effect as Effect.Effect<unknown, unknown>
        return Effect.die(new TypeError("The handler did not return an Effect"))
      }
      return Eager.flatMap(Eager.flatMap(decode(request), handle), encode)
    }
  }
  return (request, emit) =>
    Effect.gen(function* () {
      const items = handler(yield* decode(request), request) as Stream.Stream<unknown, unknown>
      yield* emit([])
      yield* Stream.runForEachChunk(items, (chunk) => Effect.flatMap(Effect.forEach(chunk, encode), emit))
      return "[]"
    })
}

export class HandlerTable {
  private readonly byName: Map<string, Route> = new Map()
  /** For every name that has no handler. */
  readonly unknown: Route

  constructor(readonly service: Service, handlers: Readonly<Record<string, Handler | undefined>>) {
    for (const [key, method] of Object.entries(service.methods)) {
      const handler = handlers[key]
      const name = `${service.name}.${key}`
      if (typeof handler === "function" && handler !== Reflect.get(Object.prototype, key)) {
        const metrics = new MethodMetrics(service.name, key, method.kind === "notification")
        const errors = method.error && Codec.make(method.error)
        this.byName.set(name, { method, name, metrics, errors, run: runner(method, handler.bind(handlers)) })
      } else if (method.kind !== "notification") {
        throw new TypeError(`The worker has no handler for ${name}`)
      }
    }
    this.unknown = {
      method: undefined,
      name: `${service.name}.${MethodName.ANY}`,
      metrics: new MethodMetrics(service.name, MethodName.ANY, false),
      run: () => Effect.fail(new RpcError.MethodNotFound()),
      errors: undefined
    }
  }

  get takesCalls(): boolean {
    return [...this.byName.values()].some(({ method }) => method?.kind !== "notification")
  }

  /** The notifications to subscribe to. With `service.*` there is no other, or one would come twice. */
  get notifications(): ReadonlyArray<string> {
    const routes = [...this.byName.values()].filter(({ method }) => method?.kind === "notification")
    const names = routes.map(({ name }) => name)
    return names.includes(this.unknown.name) ? [this.unknown.name] : names
  }

  /** An exact name wins over `*`. A name of another service, or of another kind, is never served. */
  find(name: string, isNotification: boolean): Route {
    const route = name === this.unknown.name ? undefined : this.byName.get(name) ?? this.fallback(name)
    return route !== undefined && (route.method?.kind === "notification") === isNotification ? route : this.unknown
  }

  private fallback(name: string): Route | undefined {
    const key = name.slice(this.service.name.length + 1)
    const isValid = MethodName.isName(key) && !MethodName.isReserved(key)
    return isValid && MethodName.serviceOf(name) === this.service.name ? this.byName.get(this.unknown.name) : undefined
  }
}
