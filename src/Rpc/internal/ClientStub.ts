/** One method on the client's side: its schemas, its deadline and its span around a transport. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type * as Tracer from "effect/Tracer"
import type { BusError } from "../../Bus/BusError.js"
import * as OptionCheck from "../../Bus/internal/OptionCheck.js"
import { quote } from "../../Bus/internal/SafeText.js"
import * as Codec from "../Codec/Codec.js"
import { round } from "../Codec/Json/LongInteger.js"
import { isObject } from "../Codec/RpcMessage.js"
import type { Method } from "../Method.js"
import * as RpcError from "../RpcError.js"
import { OutgoingRequest, type Transport } from "../Transport/Transport.js"
import * as CallContext from "./CallContext.js"
import * as CustomProperties from "./CustomProperties.js"
import * as Eager from "./Eager.js"
import * as MethodName from "./MethodName.js"
import type { Info } from "./Middleware.js"
import { withoutValues } from "./StandardError.js"
import * as Tracing from "./Tracing.js"

const DEFAULT_TIMEOUT_MILLIS = 60_000

const ADDRESS = /^[\w-]+(?:\.[\w-]+)?$/

const SPAN_KINDS: Readonly<Record<Info["kind"], Tracer.SpanKind>> = {
  call: "client",
  stream: "client",
  fire: "producer",
  notification: "producer"
}

export interface Options {
  readonly timeout?: Duration.DurationInput | undefined
  readonly address?: string | undefined
}

const RULES: Readonly<Record<keyof Options, OptionCheck.Rule>> = {
  timeout: OptionCheck.duration,
  address: OptionCheck.ofType("string")
}

/** Middleware, with its types erased. */
export type UntypedMiddleware = <A, R>(next: Effect.Effect<A, unknown, R>, info: Info) => Effect.Effect<A, unknown, R>

/** Perl gives an error without a code of its own -32603, and many other servers -32000. */
const mayBeDeclared = (error: RpcError.CallError): boolean =>
  error._tag === "ApplicationError" || error._tag === "TextCodeError"
  || ((error._tag === "InternalError" || error._tag === "ServerError") && isObject(error.data))

/** A method's errors are checked where its client is typed, so here they are unknown. */
export class ClientStub {
  private readonly service: string
  private readonly params: Codec.Codec
  private readonly result: Codec.Codec
  private readonly error: Codec.Codec | undefined
  private readonly isExact: boolean
  private readonly timeoutMillis: number
  private context: CallContext.CallContext | undefined

  constructor(
    private readonly transport: Transport,
    private readonly name: string,
    private readonly method: Method,
    private readonly around?: UntypedMiddleware | undefined,
    timeout: Duration.DurationInput | undefined = method.timeout
  ) {
    this.service = MethodName.serviceOf(name)
    this.params = Codec.make(method.params)
    this.result = Codec.make(method.result)
    this.error = method.error && Codec.make(method.error)
    this.isExact = this.result.isExact || this.error?.isExact === true
    this.timeoutMillis = timeout === undefined ? DEFAULT_TIMEOUT_MILLIS : Duration.toMillis(timeout)
  }

  /** Its calls then carry `context`, in place of that of their fiber. */
  onBehalfOf(context: CallContext.CallContext): this {
    this.context = context
    return this
  }

  call(params: unknown, options?: Options): Effect.Effect<unknown, unknown> {
    return this.send("call", params, options, this.exchange)
  }

  stream(params: unknown, options?: Options): Stream.Stream<unknown, unknown> {
    const started = this.send(
      "stream",
      params,
      options,
      (request) => Effect.catchAll(this.transport.stream(request), this.failWith)
    )
    return Stream.unwrapScoped(
      Effect.map(started, (items) => items.pipe(Stream.catchAll(this.failWith), Stream.mapEffect(this.decodeResult)))
    )
  }

  fire(params: unknown, options?: Options): Effect.Effect<void, unknown> {
    return this.send("fire", params, options, (request) => this.transport.fire(request))
  }

  notify(params: unknown, options?: Options): Effect.Effect<void, unknown> {
    return this.send("notification", params, options, (request) => this.transport.notify(request))
  }

  /** Anyone on the bus can send a notification, so a bad one is logged and passed over. */
  get listen(): Effect.Effect<Stream.Stream<unknown, BusError>, BusError, Scope.Scope> {
    const decode = (params: unknown): Effect.Effect<Option.Option<unknown>> =>
      Effect.matchEffect(Effect.mapError(this.params.decodeParams(params), this.invalidParams), {
        onFailure: (error) =>
          Effect.as(Effect.logWarning(`Ignored a notification. ${withoutValues(error)}`), Option.none()),
        onSuccess: Effect.succeedSome
      })
    return Effect.map(
      this.transport.listen(this.name, this.params.isExact),
      (notifications) =>
        notifications.pipe(Stream.mapEffect(({ params }) => decode(params)), Stream.filterMap((params) => params))
    )
  }

  private readonly exchange = (request: OutgoingRequest): Effect.Effect<unknown, unknown> => {
    const response = this.transport.call(request)
    const read = this.error || this.isExact ? Effect.catchAll(response, this.failWith) : response
    return Effect.flatMap(read, this.decodeResult)
  }

  private readonly invalidParams = (errors: Codec.ValidationErrors): RpcError.InvalidParams =>
    new RpcError.InvalidParams({ method: this.name, data: Codec.issuesOf(errors) })

  /** A handler may pass the error on, to a caller that has no business with the result. */
  private readonly invalidResponse = (errors: Codec.ValidationErrors): RpcError.InvalidResponse =>
    new RpcError.InvalidResponse({ method: this.name, data: Codec.expectationsOf(errors) })

  private readonly decodeResult = (result: unknown): Effect.Effect<unknown, RpcError.InvalidResponse> =>
    Eager.mapError(this.result.decode(this.readBy(this.result, result)), this.invalidResponse)

  private readBy(codec: Codec.Codec, json: unknown): unknown {
    return this.isExact && !codec.isExact ? round(json) : json
  }

  /** An error becomes a declared one where its data fits the schema. */
  private readonly failWith = (error: RpcError.CallError): Effect.Effect<never, unknown> => {
    if (!("data" in error)) return Effect.fail(error)
    const { data } = error
    // Nothing else has seen the error yet.
    if (this.isExact && this.method.result !== Codec.Verbatim.ast) Object.assign(error, { data: round(data) })
    if (this.error === undefined || !mayBeDeclared(error)) return Effect.fail(error)
    return Effect.matchEffect(this.error.decode(this.readBy(this.error, data)), {
      onFailure: () => Effect.fail(error),
      onSuccess: Effect.fail
    })
  }

  private send<A, R>(
    kind: Info["kind"],
    params: unknown,
    options: Options | undefined,
    deliver: (request: OutgoingRequest) => Effect.Effect<A, unknown, R>
  ): Effect.Effect<A, unknown, R> {
    const attempt = Effect.withFiberRuntime<A, unknown, R>((fiber, { runtimeFlags }) => {
      const context = this.context ?? CallContext.under(fiber.getFiberRef(CallContext.current), runtimeFlags)
      const inSpan = (span: Tracer.AnySpan | undefined): Effect.Effect<A, unknown, R> =>
        Eager.flatMap(Eager.mapError(this.params.print(params), this.invalidParams), (text) => {
          const request = this.prepare(kind, text, options, context, span)
          return request instanceof Error ? Effect.fail(request) : deliver(request)
        })
      return Tracing.isInstalled(fiber.currentTracer)
        ? Effect.useSpan(this.name, Tracing.spanOptions(SPAN_KINDS[kind], this.service, this.name), inSpan)
        : inSpan(fiber.currentSpan)
    })
    const around = this.around
    return around === undefined ? attempt : Effect.suspend(() => around(attempt, { method: this.name, kind }))
  }

  private prepare(
    kind: Info["kind"],
    params: string,
    options: Options | undefined,
    context: CallContext.CallContext,
    span: Tracer.AnySpan | undefined
  ): OutgoingRequest | RpcError.CallError {
    const method = this.name
    // As a callback of `forEach`, a method gets an index in the place of its options.
    const wrongOption = isObject(options) ? OptionCheck.problem(options, RULES) : undefined
    if (wrongOption !== undefined) return new RpcError.InvalidRequest({ method, data: wrongOption })
    const address = options?.address
    if (address !== undefined && !ADDRESS.test(address)) {
      const data = `the address ${quote(address)} is not ROLE or ROLE.NAME, of letters, digits, "_" and "-"`
      return new RpcError.InvalidRequest({ method, data })
    }
    const problem = context.properties && CustomProperties.problem(context.properties)
    if (problem !== undefined) return new RpcError.InvalidRequest({ method, data: problem })
    const isAwaited = kind === "call" || kind === "stream"
    const own = options?.timeout === undefined
      ? isAwaited ? this.timeoutMillis : Infinity
      : Duration.toMillis(options.timeout)
    const timeoutMillis = isAwaited ? Math.min(own, context.deadline?.remaining() ?? Infinity) : own
    if (timeoutMillis <= 0) return new RpcError.RequestTimeout({ method, data: "no time was left to send it" })
    const { isExact, service, method: { idempotent } } = this
    const traceparent = Tracing.toTraceparent(span)
    return new OutgoingRequest(
      service, method, params, address, timeoutMillis, idempotent, context, traceparent, isExact
    )
  }
}
