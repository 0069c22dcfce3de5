import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { randomUUID } from "node:crypto"
import { servePage } from "../page.js"
import { freePort, pool } from "../pool.js"

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  for (const name of ["BACKEND_PORT", "FRONTEND_PORT", "WS_PORT"]) process.env[name] = `${yield* freePort}`
  process.env.BUS_PASSWORD = randomUUID()
  yield* pool(new URL("config", import.meta.url))
  const url = yield* servePage(new URL(".", import.meta.url), [`ws://127.0.0.1:${process.env.WS_PORT}`])
  yield* Console.log(`The calculator is at ${url} (Ctrl-C stops it)`)
  yield* Effect.never
})))
