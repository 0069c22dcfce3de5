import { Effect, Layer, Stream, SubscriptionRef } from "effect"
import { readFileSync } from "node:fs"
import { hostname } from "node:os"
import { Bus, Client } from "../../../src/index.js"
import * as PoolConfig from "../../../src/Pool/Config/PoolConfig.js"
import * as InProcessServices from "../../../src/Pool/Services/InProcessServices.js"
import type { ChildStatus } from "../../../src/Pool/Services/PoolApi.js"
import * as BuiltInAuth from "../../../src/Worker/internal/BuiltInAuth.js"
import { folderWith } from "../../support/bkpr.js"
import { start } from "../../support/buses.js"

/** Traffic of a Perl pool, whose `auth_salt` was "pepper". */
export const capture = readFileSync(new URL("../../fixtures/wire-capture.jsonl", import.meta.url), "utf8")
  .trim().split("\n").map((line) => JSON.parse(line))

export const recorded = (part: string) => capture.filter(({ payload, topic }) => `${topic} ${payload}`.includes(part))

export const replay = ({ payload, qos, responseTopic, topic, userProperties }) =>
  Effect.flatMap(Bus.Bus, (bus) => bus.publish(topic, payload, { qos, responseTopic, userProperties }))

export const admin = (method: string, params?: unknown) =>
  BuiltInAuth.withToken("BKPR_ADMIN")(Client.call(`_bkpr.${method}`, params)) as Effect.Effect<
    Array<Record<string, unknown>>
  >

export const system = (method: string, params?: unknown) =>
  BuiltInAuth.withToken("BKPR_SYSTEM")(Client.call(`_bkpr.supervisor.${method}`, params))

export const announce = (...queues: Array<string>) =>
  BuiltInAuth.withToken("BKPR_SYSTEM")(Client.notify("_bkpr.sinkhole.unserviced_queues", { queues }))

export const REFUSE_AT_ONCE = { sinkhole: { refuse_after: 0 } }

/** The services of a pool's own process, around processes that the test makes up. */
export const poolServices = (pool: string, workers: object = {}, buses: Array<object> = [], loaders?) =>
  Effect.gen(function* () {
    const configDir = yield* folderWith({
      "bus.config.json": [{ bus_id: "backend", default: true }, ...buses],
      "pool.config.json": [{ pool_id: pool, workers }]
    })
    const children = yield* SubscriptionRef.make<ReadonlyArray<ChildStatus>>([])
    const orders: Array<object> = []
    const control = {
      children,
      changes: Stream.buffer(children.changes, { capacity: 16 }),
      restart: ({ delay, worker } = {}) => Effect.sync(() => void orders.push({ worker, delay })),
      reload: () => Effect.sync(() => void orders.push({ reloadedAt: performance.now() }))
    }
    const config = yield* PoolConfig.select({ configDir })
    const { close } = yield* start(Layer.scopedDiscard(InProcessServices.start(config, control, loaders)))
    return {
      close,
      orders,
      place: { host: hostname(), pool },
      has: (...list: Array<Omit<ChildStatus, "restarts">>) =>
        SubscriptionRef.set(children, list.map((child) => ({ ...child, restarts: 0 })))
    }
  })
