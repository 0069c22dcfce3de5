/** Stand-ins for a worker and the built-in services of Perl's Beekeeper 0.10, on the current bus. */
import { Effect, Redacted, Stream } from "effect"
import { Bus } from "../../../src/index.js"
import * as BuiltInAuth from "../../../src/Worker/internal/BuiltInAuth.js"

export const PERL_SUPERVISOR = "Beekeeper::Service::Supervisor::Worker"

const each = (filter: string, handle: (message: Bus.Message) => Effect.Effect<unknown, unknown, Bus.Bus>) =>
  Effect.gen(function* () {
    const subscription = yield* (yield* Bus.Bus).subscribe(filter)
    yield* Effect.forkScoped(Stream.runForEach(subscription.messages, handle))
    return subscription
  })

/** Takes a service's calls. `answer` gives the response's `result` or `error`; what it throws is a crash. */
export const perlWorker = (service: string, answer: (request: { method, params }) => object) =>
  Effect.gen(function* () {
    const bus = yield* Bus.Bus
    const [requests, crashes]: [Array<{ method, params }>, Array<string>] = [[], []]
    const { unsubscribe } = yield* each(`$share/BKPR/req/backend/${service.replaceAll(".", "/")}`, (message) => {
      const request = JSON.parse(message.text)
      requests.push(request)
      let body: object
      try {
        body = answer(request)
      } catch (error) {
        crashes.push(String(error))
        body = { error: { code: -32000, message: "Server error" } }
      }
      if (request.id === undefined) return Effect.void
      return bus.publish(message.responseTopic!, JSON.stringify({ jsonrpc: "2.0", id: request.id, ...body }))
    })
    return { crashes, requests, unsubscribe }
  })

/** It refuses a pattern that is empty, has a character outside its few, or is none to Perl, as `[]` is not. */
export const perlLogTail = (entries: Array<Record<string, unknown>>) =>
  perlWorker("_bkpr.logtail", ({ params }) => {
    const patterns = ["host", "pool", "service", "message"].filter((field) => (params[field] ?? null) !== null)
    for (const field of patterns) {
      if (!/^[\w .*+?:,()\-[\]\\]+$/.test(params[field])) throw new Error(`Invalid parameter ${field}`)
      if (/\[\](?!.*\])/.test(params[field])) throw new Error("Unmatched [")
    }
    const found = entries.filter((entry) =>
      Number(entry.level) <= (params.level ?? 9)
      && patterns.every((field) => new RegExp(params[field], "i").test(String(entry[field])))
    )
    return { result: found.slice(-(params.count || 10)) }
  })

/** Keeps the table of workers. `signalled` has the pids that it would send TERM for `restart_workers`. */
export const perlSupervisor = (place: { host: string, pool: string }, { takesReports = true } = {}) =>
  Effect.gen(function* () {
    const bus = yield* Bus.Bus
    const table = new Map<string, { class, host, pool, pid, queue }>()
    const signalled: Array<number> = []
    const token = Redacted.value(yield* BuiltInAuth.token("BKPR_SYSTEM"))
    yield* each("msg/backend/_sync/workers/set", ({ text }) =>
      Effect.sync(() => {
        const [key, status] = JSON.parse(text)
        return status === null ? table.delete(key) : table.set(key, status)
      }))
    let version = 0
    if (takesReports) {
      yield* each("$share/BKPR/req/backend/_bkpr/supervisor", ({ text, userProperties }) => {
        const { method, params } = JSON.parse(text)
        if (userProperties.auth !== token) return Effect.void
        const key = `${params.host}:${params.pool}:${params.pid}`
        const change = [key, method.endsWith("exit") ? null : params, ++version, Date.now() / 1000, "perl"]
        return bus.publish("msg/backend/_sync/workers/set", JSON.stringify(change))
      })
    }
    const orders: Array<object> = []
    yield* each("msg/backend/_bkpr/supervisor/restart_workers", ({ text }) =>
      Effect.sync(() => {
        orders.push(JSON.parse(text).params)
        for (const { class: name, host, pid, pool } of table.values())
          if (host === place.host && pool === place.pool && name !== PERL_SUPERVISOR) signalled.push(pid)
      }))
    return { orders, signalled, table }
  })

/** Refuses a service's calls until a status lists the service in `queue`. */
export const perlSinkhole = (service: string) =>
  Effect.gen(function* () {
    const error = { code: -31601, message: "Method not available" }
    const { unsubscribe } = yield* perlWorker(service, () => ({ error }))
    const withdrawn = yield* Effect.makeLatch()
    yield* each("msg/backend/_sync/workers/set", ({ text }) =>
      JSON.parse(text)[1]?.queue.includes(service) ? Effect.zipRight(unsubscribe, withdrawn.open) : Effect.void)
    return { withdrawn: withdrawn.await }
  })
