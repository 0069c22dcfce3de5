// Starts the pool, runs the client and stops the pool. With a port and a state folder of its own, it can run beside
// another pool or broker. In production, the command is `bkpr start`.
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"

const probe = createServer().listen(0, "127.0.0.1")
await once(probe, "listening")
process.env.BUS_PORT = String((probe.address() as AddressInfo).port)
await once(probe.close(), "close")

const state = mkdtempSync(join(tmpdir(), "bkpr-"))
const pool = spawn("bkpr", ["start", "--foreground", "--config-dir", "config"], {
  env: { ...process.env, BEEKEEPER_STATE_DIR: state },
  stdio: ["ignore", "pipe", "inherit"]
})
const closed = once(pool, "close")
const ready = new Promise<boolean>((resolve) => {
  createInterface(pool.stdout).on("close", () => resolve(false)).on("line", (line) => {
    console.error(line)
    if (/Pool \S+ is ready/.test(line)) resolve(true)
  })
})

try {
  if (await ready) await import("../src/client.js")
  else process.exitCode = 1
} finally {
  pool.kill()
  await closed
  rmSync(state, { recursive: true, force: true })
}
