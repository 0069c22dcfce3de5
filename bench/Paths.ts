// The application's call on other paths: under a tracer, and through a gateway.
import { Effect, type Scope } from "effect"
import { freePort } from "../examples/pool.js"
import { alternate, type Contender, type Figures, ours, peer } from "./Contenders.js"
import { agent } from "./harness/Processes.js"
import { embedded, nats, pool } from "./harness/Servers.js"

type Start = Effect.Effect<Contender, never, Scope.Scope>

const behindGateway = (service: Contender): Start =>
  Effect.gen(function* () {
    const port = yield* freePort
    const running = yield* pool([{ bus_id: "backend", url: service.broker.url }], {
      pool_id: "edge",
      workers: { gateway: { expose: ["bench"], listen_port: port } }
    })
    const gateway = (yield* running.children).find(({ worker }) => worker === "gateway")!.pid!
    const caller = yield* agent("bench/peers/http.js", ["jsonrpc", `http://127.0.0.1:${port}/jsonrpc`])
    return { ...service, gateway, caller }
  })

const behindMoleculerWeb = (service: Contender): Start =>
  Effect.gen(function* () {
    const port = yield* freePort
    const { pid } = yield* agent("bench/peers/moleculer.js", ["gateway", service.broker.url, `${port}`])
    return { ...service, gateway: pid, caller: yield* agent("bench/peers/http.js", ["rest", `http://127.0.0.1:${port}`]) }
  })

export const comparePaths = (millis: number, rounds: number): Effect.Effect<Record<string, Figures>> =>
  Effect.scoped(Effect.gen(function* () {
    const direct = yield* ours(yield* embedded())
    const load = { millis, inFlight: 64 }
    return yield* alternate({
      "effect-beekeeper, direct": [direct, load],
      "effect-beekeeper, with a tracer": [yield* ours(yield* embedded(), "traced"), load],
      "effect-beekeeper, through the gateway": [yield* behindGateway(direct), load],
      "Moleculer, through moleculer-web": [yield* behindMoleculerWeb(yield* peer("moleculer", yield* nats)), load]
    }, rounds)
  }))
