import { Effect, Option, Redacted, Schema, Stream, Tracer } from "effect"
import * as Http from "node:http"
import * as Net from "node:net"
import { Gateway } from "../../../../src/gateway.js"
import { Authorization, Method, Service } from "../../../../src/index.js"
import { eventually } from "../../../support/basics.js"
import { start } from "../../../support/buses.js"

export class Odd extends Schema.TaggedError<Odd>()("Odd", { n: Schema.Int }) {}

const Numbers = Schema.Array(Schema.Number)
const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })

/** The methods of the JSON-RPC specification's examples, and a few more. */
export const Demo = Service.make("demo", {
  subtract: Method.call({
    params: Schema.Struct({ minuend: Schema.Number, subtrahend: Schema.Number }),
    result: Schema.Number,
    description: "Takes one number from another."
  }),
  sum: Method.call({ params: Numbers, result: Schema.Number }),
  update: Method.call({ params: Numbers }),
  notify_hello: Method.call({ params: Numbers }),
  notify_sum: Method.call({ params: Numbers }),
  get_data: Method.call({ result: Schema.Tuple(Schema.String, Schema.Number) }),
  half: Method.call({ params: Schema.Int, result: Schema.Int, error: Odd }),
  search: Method.call({
    params: Schema.partial(Schema.Struct({
      text: Schema.String,
      page: Schema.Int,
      exact: Schema.Boolean,
      ids: Numbers,
      limit: Schema.NullOr(Schema.Union(Schema.Literal("all"), Schema.Number))
    })),
    result: Schema.Unknown
  }),
  digits: Method.stream({ item: Schema.Number }),
  echo: any,
  who: any,
  wait: any,
  crash: any,
  changed: Method.notification()
})

export const demo = () => {
  const events: Array<unknown> = []
  const latch = Effect.unsafeMakeLatch()
  const note = (event) => Effect.sync(() => void events.push(event))
  const handlers = {
    subtract: ({ minuend, subtrahend }) => Effect.succeed(minuend - subtrahend),
    sum: (numbers) => Effect.succeed(numbers.reduce((a, b) => a + b, 0)),
    update: note,
    notify_hello: note,
    notify_sum: note,
    get_data: () => Effect.succeed(["hello", 5]),
    half: (n) => n % 2 ? new Odd({ n }) : Effect.succeed(n / 2),
    search: (params) => Effect.succeed(params),
    digits: () => Stream.make(3, 1, 4),
    echo: (params) => Effect.succeed(params),
    who: (_, { auth, callerId }) =>
      Effect.map(
        Effect.option(
          Effect.map(Effect.serviceOptional(Tracer.ParentSpan), ({ spanId, traceId }) => `${traceId}-${spanId}`)
        ),
        (trace) => ({
          auth: Option.getOrNull(Option.map(auth, Redacted.value)),
          hasCallerId: Option.isSome(callerId),
          trace: Option.getOrNull(trace)
        })
      ),
    wait: () =>
      note("waiting").pipe(
        Effect.zipRight(latch.await),
        Effect.onInterrupt(() => note("interrupted")),
        Effect.tap(note("done")),
        Effect.as("done")
      ),
    crash: () => Effect.die(new Error("a s3cret"))
  }
  const happened = (event, times = 1) => eventually(() => events.filter((each) => each === event).length >= times)
  return { events, latch, handlers, happened }
}

export const local = (service, handlers, options?) =>
  Effect.provide(Gateway.local(service, handlers, options), Authorization.allowAll)

export const listening = (options) =>
  Effect.gen(function* () {
    const { close, context } = yield* start(Gateway.layer({ port: 0, socketPort: 0, ...options }))
    const { socketUrls, url } = yield* Effect.provide(Gateway.Gateway, context)
    return { close, url, socketUrls, port: Number(new URL(url).port), socketPort: Number(new URL(socketUrls[0]).port) }
  })

/** A request with just the headers given. With a body it is a POST. */
export const http = (url: string, body?: string, options: Http.RequestOptions = {}) =>
  Effect.async<{ status: number, headers: Http.IncomingHttpHeaders, text: string }>((resume) => {
    const request = Http.request(
      url,
      { method: body === undefined ? "GET" : "POST", agent: false, ...options },
      async (response) => {
        const text = Buffer.concat(await response.toArray()).toString()
        resume(Effect.succeed({ status: response.statusCode!, headers: response.headers, text }))
      }
    )
    request.on("error", (error) => resume(Effect.die(error))).end(body)
    return Effect.sync(() => request.destroy())
  })

export const bearer = (token: string) => ({ headers: { authorization: `Bearer ${token}` } })

export const json = (...args: Parameters<typeof http>) => Effect.map(http(...args), ({ text }) => JSON.parse(text))

export const message = (method: string, params?: unknown, id: unknown = 1) =>
  JSON.stringify({ jsonrpc: "2.0", method, params, id: id === "none" ? undefined : id })

/** An HTTP request as it goes over a connection. */
export const post = (body: string, header = `Content-Length: ${body.length}`) =>
  `POST /jsonrpc HTTP/1.1\r\nHost: localhost\r\n${header}\r\n\r\n${body}`

export const connect = (port: number) =>
  Effect.map(
    Effect.acquireRelease(
      Effect.sync(() => Net.connect(port, "127.0.0.1")),
      (socket) => Effect.sync(() => socket.destroy())
    ),
    (socket) => {
      let text = ""
      socket.setEncoding("utf8").on("data", (more) => text += more).on("error", () => {})
      const lines = () => text.split("\n").slice(0, -1).map((line) => JSON.parse(line))
      return { socket, lines, closed: Effect.map(eventually(() => socket.closed), () => text) }
    }
  )
