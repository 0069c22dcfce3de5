import { Effect } from "effect"
import { execFileSync, spawn } from "node:child_process"
import { writeFileSync } from "node:fs"
import { userInfo } from "node:os"
import { join } from "node:path"
import { freePort, tempDir } from "./basics.js"
import { findTool } from "./tools.js"

interface Options {
  port?: number
  /** Lines of mosquitto.conf. They follow the listener, and replace the default `set_tcp_nodelay true`. */
  settings?: Array<string>
  users?: Record<string, string>
  acl?: string
}

/** A Mosquitto of the test's own on loopback, ended with the scope. */
export const mosquitto = (options: Options = {}) =>
  Effect.gen(function* () {
    const folder = yield* tempDir
    const port = options.port ?? (yield* freePort)
    const write = (name: string, text: string) => {
      writeFileSync(join(folder, name), text, { mode: 0o600 })
      return join(folder, name)
    }
    const lines = [`user ${userInfo().username}`, `listener ${port} 127.0.0.1`, `allow_anonymous ${!options.users}`]
    if (options.users) {
      const file = write("passwd", Object.entries(options.users).map((user) => `${user.join(":")}\n`).join(""))
      execFileSync("mosquitto_passwd", ["-U", file])
      lines.push(`password_file ${file}`)
    }
    if (options.acl) lines.push(`acl_file ${write("acl", options.acl)}`)
    const config = write("mosquitto.conf", [...lines, ...options.settings ?? ["set_tcp_nodelay true"], ""].join("\n"))

    const child = spawn(findTool("mosquitto")!, ["-c", config], { stdio: ["ignore", "ignore", "pipe"] })
    const exited = new Promise((resolve) => child.once("close", resolve))
    const kill = Effect.promise(() => (child.kill("SIGKILL"), exited)).pipe(Effect.asVoid)
    yield* Effect.addFinalizer(() => kill)
    let log = ""
    yield* Effect.async<void>((resume) => {
      child.stderr.on("data", (chunk) => / running/.test(log += chunk) && resume(Effect.void))
      void exited.then(() => resume(Effect.dieMessage(`Mosquitto did not start:\n${log}`)))
    })
    return { port, url: `mqtt://127.0.0.1:${port}`, kill, log: () => log }
  })
