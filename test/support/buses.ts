import { Cause, Chunk, Effect, Exit, ExecutionStrategy, Layer, Logger, Scope, Stream } from "effect"
import { Authorization, Broker, Bus } from "../../src/index.js"
import { freePort } from "./basics.js"
import { mosquitto } from "./mosquitto.js"
import { SubjectBroker } from "./subjectDriver.js"
import { lacks } from "./tools.js"

/** An embedded broker of the test's own, ended with the scope. */
export const embedded = (listener: Broker.Listener = {}, limits?: Broker.Limits) =>
  Effect.gen(function* () {
    const port = listener.port ?? (yield* freePort)
    const { context, close } = yield* start(Broker.layer({ listeners: [{ ...listener, port }], limits }))
    const { url } = yield* Effect.provide(Broker.Broker, context)
    return { url, port, kill: close }
  })

/** Each starts a broker on loopback. */
export const brokers = [
  { name: "the embedded broker", skip: false, broker: (port?: number) => embedded({ port }) },
  { name: "Mosquitto", skip: lacks("mosquitto"), broker: (port?: number) => mosquitto({ port }) }
]

/** Each provides a bus that nothing else is on. */
export const buses = [
  { name: "the in-memory bus", skip: false, layer: Bus.layerMemory as Layer.Layer<Bus.Bus, unknown> },
  ...brokers.map(({ broker, name, skip }) => ({
    name,
    skip,
    layer: Layer.unwrapScoped(Effect.map(broker(), ({ url }) => Bus.layer(url))) as Layer.Layer<Bus.Bus, unknown>
  }))
]

/** The buses, and one on a driver that is not MQTT's. */
export const everyDriver = [
  ...buses,
  { name: "a broker with subjects", skip: false, layer: Layer.suspend(() => new SubjectBroker().layer) }
]

/** Builds a layer that lasts until `close` or the end of the scope. */
export const start = <A, E, R>(layer: Layer.Layer<A, E, R>) =>
  Effect.gen(function* () {
    const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    return { context: yield* Layer.buildWithScope(layer, scope), close: Scope.close(scope, Exit.void) }
  })

/** Starts a worker that serves anyone. */
export const serve = <E, R>(worker: Layer.Layer<never, E, R>) => start(Layer.provide(worker, Authorization.allowAll))

/** Runs a test with its log collected, not printed. */
export const withLogs = <A, E, R>(test: (logs: Array<string>) => Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    const logs: Array<string> = []
    const logger = Logger.make(({ cause, message }) =>
      logs.push([...[message].flat(), ...Cause.isEmpty(cause) ? [] : [Cause.pretty(cause)]].join(" "))
    )
    return Effect.provide(Effect.scoped(test(logs)), Logger.replace(Logger.defaultLogger, logger))
  })

/** Runs a test body on a bus. */
export const on = <E0, R0>(
  layer: Layer.Layer<Bus.Bus, E0, R0>,
  test: (logs: Array<string>) => Generator<never, void>
) => withLogs((logs) => Effect.provide(Effect.scoped(Effect.gen(() => test(logs))), layer))

export const take = <A, E, R>(stream: Stream.Stream<A, E, R>, count: number) =>
  Effect.map(Stream.runCollect(Stream.take(stream, count)), Chunk.toArray)

/** Sends any payload to a service, as a foreign client would, and returns the response's text. */
export const rawCall = (service: string, payload: string | Uint8Array, options: Bus.PublishOptions = {}) =>
  Effect.scoped(Effect.gen(function* () {
    const bus = yield* Bus.Bus
    const responseTopic = `res/${crypto.randomUUID()}`
    const { messages } = yield* bus.subscribe(responseTopic)
    yield* bus.publish(`req/${bus.role}/${service.replaceAll(".", "/")}`, payload, {
      qos: 1,
      responseTopic,
      ...options
    })
    return (yield* take(messages, 1))[0]!
  }))
