/** Stands in for a Perl router on a single backend bus, with one frontend. */
import { Effect, Redacted } from "effect"
import { tokenFor } from "../../../src/Worker/internal/BuiltInAuth.js"
import { backendBus, routerLogin } from "../routing.js"
import { busAt, consume, perlCache } from "./cache.js"

const lanes = (topic: string) => [1, 2].map((lane) => `$share/BKPR/${topic}-${lane}`)

/** It passes on no properties and no correlation data, sends no dump, and tells nobody of the replies it carries. */
export const perlRouter = (backendUrl: string, frontendUrl: string) =>
  Effect.gen(function* () {
    const [backend, frontend] = [yield* busAt(backendBus(backendUrl)), yield* busAt(routerLogin(frontendUrl))]
    const sessions = yield* perlCache(backend, "router")
    const state = { sessions, requests: 0, responses: 0, refusesUnbinds: false }
    const token = Redacted.value(tokenFor("BKPR_ROUTER", Redacted.make(backend.id)))
    const nameOf = (address) => address?.replace(/^frontend\./, "") ?? null

    const serve = ({ address, auth_data, caller_addr, caller_id }, method) => {
      if (method.endsWith(".bind")) return sessions.set(caller_id, [nameOf(address), caller_addr, auth_data])
      const ending = Object.entries(sessions.contents())
        .filter(([id, [name]]) => id === caller_id || (address && name === nameOf(address)))
      return Effect.forEach(ending, ([id]) => sessions.set(id, null))
    }
    yield* consume(backend, "$share/BKPR/req/backend/_bkpr/router", ({ responseTopic, text, userProperties }) => {
      const { id, method, params } = JSON.parse(text)
      const reply = (body) => backend.publish(responseTopic, JSON.stringify({ jsonrpc: "2.0", id, ...body }))
      if (userProperties.auth !== token) return reply({ error: { code: -403, message: "Request not authorized" } })
      if (state.refusesUnbinds) return reply({ error: { code: -32000, message: "Server error" } })
      return Effect.zipRight(serve(params, method), reply({ result: 1 }))
    })
    yield* consume(backend, lanes(`res/${frontend.id}`), ({ payload, userProperties }) => {
      state.responses++
      return frontend.publish(userProperties.addr.split("@")[0], payload)
    })
    yield* consume(frontend, lanes("req/backend"), ({ payload, responseTopic, topic, userProperties }) => {
      state.requests++
      const clid = responseTopic.slice("priv/".length)
      const auth = sessions.contents()[clid]?.[2]
      return backend.publish(userProperties.fwd_to, payload, {
        qos: 1,
        responseTopic: `res/${frontend.id}-${topic.at(-1)}`,
        userProperties: { clid, addr: `${responseTopic}@${frontend.id}`, ...auth && { auth } }
      })
    })
    return state
  })
