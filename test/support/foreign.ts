import { Effect, Stream } from "effect"
import { Bus } from "../../src/index.js"

/**
 * Serves a service as a worker of another kind would. `respond` gets a request's text, and returns the text of the
 * response's `"result"` or `"error"` member.
 */
export const foreignService = (service: string, respond: (request: string) => string) =>
  Effect.gen(function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe(`req/backend/${service}`)
    yield* Effect.forkScoped(Stream.runForEach(messages, ({ responseTopic, text }) => {
      const id = /"id":(\d+)}$/.exec(text)?.[1]
      if (id === undefined) return Effect.void
      return bus.publish(responseTopic!, `{${respond(text)},"id":${id},"jsonrpc":"2.0"}`)
    }))
  })

/** The text of the params, in a request as our client writes it. */
export const paramsIn = (request: string) => /"params":(.*),"id":\d+}$/s.exec(request)![1]!
