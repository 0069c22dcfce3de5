import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { randomUUID } from "node:crypto"
import { servePage } from "../page.js"
import { freePort, pool } from "../pool.js"

const config = new URL("config", import.meta.url)

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  for (const name of ["BACKEND_1", "BACKEND_2", "FRONTEND_1", "FRONTEND_2", "WS_1", "WS_2"]) {
    process.env[`${name}_PORT`] = `${yield* freePort}`
  }
  process.env.BUS_PASSWORD = randomUUID()
  yield* pool(config, ["--pool", "brokers"])
  yield* Effect.forEach(["chat-1", "chat-2"], (id) => pool(config, ["--pool", id]), { concurrency: 2 })
  const frontends = [process.env.WS_1_PORT, process.env.WS_2_PORT].map((port) => `ws://127.0.0.1:${port}`)
  yield* Console.log(`The chat is at ${yield* servePage(new URL(".", import.meta.url), frontends)} (Ctrl-C stops it)`)
  yield* Effect.never
})))
