import { Effect, Schema } from "effect"
import { Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { serve, start } from "./buses.js"

export const anything = { params: Schema.Unknown, result: Schema.Unknown }

export const Echo = Service.make("test.echo", {
  echo: Method.call(anything),
  again: Method.call({ ...anything, idempotent: true })
})

export const range = (length: number) => Array.from({ length }, (_, index) => index)

/** A client on a connection of its own. */
export const echoClient = (target: Parameters<typeof Bus.layer>[0]) =>
  Effect.gen(function* () {
    const { close, context } = yield* start(Bus.layer(target))
    const bus = yield* Effect.provide(Bus.Bus, context)
    return { ...yield* Effect.provide(Client.make(Echo), context), bus, context, close }
  })

/** A worker on connections of its own, with one handler for both methods. */
export const echoWorker = (
  target: Parameters<typeof Bus.layer>[0],
  handler: (params: never) => Effect.Effect<unknown> = Effect.succeed,
  options: Worker.Options = {}
) =>
  Effect.flatMap(start(Bus.layer(target)), ({ context }) =>
    Effect.provide(serve(Worker.layer(Echo, { echo: handler, again: handler } as never, options)), context))
