import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Redacted, Schema } from "effect"
import mqtt from "mqtt"
import { Bus, Client, Method, Service, Worker } from "../../../src/index.js"
import { eventually } from "../../support/basics.js"
import { brokers, on, rawCall, serve, take } from "../../support/buses.js"
import { withPausingClock } from "../../support/clocks.js"
import { mosquitto } from "../../support/mosquitto.js"
import { lacks } from "../../support/tools.js"
import { admin, announce, poolServices, REFUSE_AT_ONCE, system } from "./support.js"

const Cart = Service.make("shop.cart", { add: Method.call({ params: Schema.Number, result: Schema.Number }) })

const ADD = `{"jsonrpc":"2.0","method":"shop.cart.add","params":1,"id":1}`
const asPerl = (payload: string, userProperties = {}) =>
  Effect.map(rawCall("shop.cart", payload, { userProperties }), ({ text }) => JSON.parse(text))

/** Whether anybody is subscribed to a service's calls. */
const isTaken = (path: string) =>
  Effect.flatMap(
    Bus.Bus,
    (bus) => Effect.map(bus.publish(`req/backend/${path}`, "", { qos: 1 }), ({ unheard }) => !unheard)
  )

for (const { broker, name, skip } of brokers) {
  const bus = Layer.unwrapScoped(Effect.map(broker(), ({ url }) => Bus.layer(url)))
  describe.skipIf(skip).concurrent(`the sinkhole on ${name}`, () => {
    for (const [hasSpy, hasStatus] of [[false, true], [true, true], [false, false], [true, false]]) {
      const how = `${hasStatus ? "" : " and has no status"}${hasSpy ? ", with a subscriber to everything" : ""}`
      it.live(`refuses calls, and loses none when a worker outside any pool appears${how}`, () =>
        Effect.flatMap(broker(), ({ url }) => on(Bus.layer(url), function* (logs) {
          yield* Effect.all([poolServices("a", REFUSE_AT_ONCE), poolServices("b", REFUSE_AT_ONCE)])
          yield* announce("shop.cart", "no/name", "_bkpr.router")
          yield* eventually(isTaken("shop/cart"))
          if (hasSpy) yield* (yield* Bus.Bus).subscribe("req/#", { qos: 0 })
          expect(yield* asPerl(ADD, { auth: "u7" })).toMatchObject({ id: 1, error: { code: -31601 } })
          expect(yield* asPerl(`[${ADD}]`)).toMatchObject([{ id: 1, error: { code: -403 } }])
          const cart = yield* Client.make(Cart)
          yield* cart.add.fire(-1)
          expect(yield* Effect.flip(cart.add(0))).toMatchObject({ _tag: "MethodNotAvailable" })

          const ran: Array<number> = []
          const worker = Worker.layer(Cart, { add: (n) => Effect.sync(() => (ran.push(n), n)) })
          // With another salt its status is refused, so only a ping can find it.
          const otherSalt = Bus.layer({ url, authSalt: Redacted.make("another") })
          yield* serve(hasStatus ? worker : Layer.provide(worker, otherSalt))
          const numbers = Array.from({ length: 300 }, (_, n) => n)
          expect(yield* Effect.forEach(numbers, (n) => cart.add(n), { concurrency: 50 })).toEqual(numbers)
          yield* eventually(() => ran.includes(-1))
          expect(ran.sort((a, b) => a - b)).toEqual([-1, ...numbers])
          expect(logs.filter((line) => /^No worker serves (?!shop\.cart)/.test(line))).toEqual([])
        })).pipe(withPausingClock))
    }

    it.live("waits for a process that is starting, and lets go when a Perl worker reports", () =>
      on(bus, function* () {
        const pool = yield* poolServices("a", REFUSE_AT_ONCE)
        const status = { ...pool.place, class: "cart", pid: 7, queue: ["shop.cart"] }
        /** Completes when the sinkhole has looked at everything since. */
        const looked = (marker: string) => Effect.zipRight(announce(marker), eventually(isTaken(marker)))
        yield* pool.has({ worker: "cart", state: "starting", pid: 8 })
        yield* eventually(
          Effect.map(
            admin("supervisor.get_workers_status"),
            ([own]) => expect(own._bkpr.pool.starting).toEqual(["cart"])
          )
        )
        yield* Effect.all([system("worker_status", status), looked("one")])
        yield* Effect.all([system("worker_exit", status), looked("two"), looked("three")])
        expect(yield* isTaken("shop/cart")).toBe(false)

        const notices = yield* Client.listen("_bkpr.sinkhole.unserviced_queues")
        yield* pool.has({ worker: "cart", state: "failed to boot" })
        expect((yield* take(notices, 1))[0].params).toEqual({ queues: ["shop.cart"] })
        yield* eventually(isTaken("shop/cart"))
        yield* system("worker_status", { ...status, pid: 9 })
        yield* eventually(Effect.negate(isTaken("shop/cart")))
      }))
  })
}

it.live.skipIf(lacks("mosquitto"))("the sinkhole logs a request that is over our size limit, and leaves the group", () =>
  Effect.scoped(Effect.flatMap(mosquitto(), ({ url }) =>
    on(Bus.layer(url), function* (logs) {
      yield* poolServices("a", REFUSE_AT_ONCE)
      yield* announce("shop.cart")
      yield* eventually(isTaken("shop/cart"))
      const foreign = yield* Effect.acquireRelease(
        Effect.promise(() => mqtt.connectAsync(url, { protocolVersion: 5 })),
        (client) => Effect.promise(() => client.endAsync())
      )
      foreign.publish("req/backend/shop/cart", Buffer.alloc(17 * 2 ** 20), { qos: 1 })
      const error = /^Cannot refuse the calls to shop\.cart\. .* is over the limit of 16777216 bytes$/
      yield* eventually(() => expect(logs).toContainEqual(expect.stringMatching(error)))
      yield* eventually(Effect.negate(isTaken("shop/cart")))
    }))))
