// A router in a process of its own, which tells its memory after a full collection.
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import { Bus, Router } from "effect-beekeeper"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"

const [backend, frontend, sessionFile] = process.argv.slice(2)
setFlagsFromString("--expose-gc")
const collect: () => void = runInNewContext("gc")

const start = performance.now()
const router = Router.layer({
  frontends: [{ url: frontend }],
  sessionFile,
  rateLimit: 0,
  anonymousRateLimit: 0,
  shutdownWait: 0
})
const runtime = ManagedRuntime.make(Layer.provide(router, Bus.layer(backend)))
await runtime.runtime()
const startMillis = performance.now() - start

const stop = (): Promise<never> => runtime.dispose().then(() => process.exit())
process.on("disconnect", stop).on("SIGTERM", stop).on("message", () => {
  collect()
  const { arrayBuffers, heapUsed, rss } = process.memoryUsage()
  process.send!({ startMillis, heap: (heapUsed + arrayBuffers) / 2 ** 20, resident: rss / 2 ** 20 })
})
process.send!("ready")
