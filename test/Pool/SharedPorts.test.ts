import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { fork } from "node:child_process"
import { once } from "node:events"
import { connect } from "node:net"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { SharedPorts } from "../../src/Pool/Ports/SharedPorts.js"
import { eventually } from "../support/basics.js"
import { folderWith } from "../support/bkpr.js"

const CHILD = `
process.on("message", (message, socket) => socket ? socket.end("served") : process.send({ at: message.at }))
process.send({ bkpr: "listen", id: 1, name: "web", address: { host: "127.0.0.1", port: 0 } })
`

it.scopedLive("no connection is left hanging by a process that dies before it has taken it", () =>
  Effect.gen(function* () {
    const folder = yield* folderWith({ "child.cjs": CHILD })
    const ports = new SharedPorts()
    yield* Effect.addFinalizer(() => Effect.sync(() => ports.close()))
    const start = Effect.gen(function* () {
      const child = fork(join(folder, "child.cjs"), { execArgv: [] })
      yield* Effect.addFinalizer(() => Effect.sync(() => child.kill("SIGKILL")))
      ports.attach("web", child, folder)
      const at = yield* Effect.async<string>((resume) =>
        void child.on("message", (message: { at?: string }) => message.at && resume(Effect.succeed(message.at))))
      return { child, port: Number(at.split(":")[1]) }
    })
    const { child, port } = yield* start
    child.kill("SIGSTOP")
    const send = child.send.bind(child)
    let handed = 0
    child.send = (...args) => (handed++, send(...args))
    const answers: Array<string> = []
    const sockets = [connect(port, "127.0.0.1"), connect(port, "127.0.0.1")]
    for (const socket of sockets) void text(socket).catch(() => "").then((got) => answers.push(got))
    yield* eventually(() => handed === 2)
    child.kill("SIGKILL")
    yield* Effect.promise(() => once(child, "close"))
    yield* start
    // The first was in the dead process's hands. The second had not left the pool.
    yield* eventually(() => expect(answers.toSorted()).toEqual(["", "served"]))
  }))
