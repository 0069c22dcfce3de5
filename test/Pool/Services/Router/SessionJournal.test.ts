import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { RemoteSession } from "../../../../src/index.js"
import { eventually, tempDir } from "../../../support/basics.js"
import { ROOT } from "../../../support/bkpr.js"
import { backendBus, kinds, routerLogin, site } from "../../../support/routing.js"
import { test } from "../../../support/test.js"
import { lacks } from "../../../support/tools.js"

/** A router in a process of its own, where no file can grow while the disk is "full". */
const routerProcess = ({ backend, frontend }, sessionFile: string, isFull: boolean) =>
  Effect.gen(function* () {
    const program = `
      import { Effect, Layer, Redacted } from "effect"
      import { Bus, Router } from "./dist/index.js"
      const [bus, login, sessionFile] = JSON.parse(process.argv[1])
      const router = Router.layer({ frontends: [{ ...login, password: Redacted.make("secret") }], sessionFile })
      await Effect.runPromise(Layer.launch(router.pipe(
        Layer.tap(() => Effect.log("ready")),
        Layer.provide(Bus.layer(bus))
      )))`
    const limit = (isFull) => `--fsize=${isFull ? 0 : "unlimited"}:`
    const settings = JSON.stringify([backendBus(backend.url), routerLogin(frontend.url), sessionFile])
    const args = [limit(isFull), process.execPath, "--input-type=module", "-e", program, settings]
    const child = spawn("prlimit", args, { cwd: ROOT })
    const closed = once(child, "close")
    const kill = Effect.promise(() => (child.kill("SIGKILL"), closed))
    yield* Effect.addFinalizer(() => kill)
    let output = ""
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => output += text)
    const prints = (pattern) => eventually(() => expect(output).toMatch(pattern))
    yield* prints(/message=ready/)
    const setFull = (isFull) => Effect.sync(() => execFileSync("prlimit", [`--pid=${child.pid}`, limit(isFull)]))
    return { kill, prints, setFull }
  })

const journalsIn = (folder: string) =>
  readdirSync(folder).filter((name) => name.endsWith(".journal")).sort().map((name) => join(folder, name))

describe("a router whose disk is full", () => {
  test("starts and serves, fails a logout that it cannot save, and saves it once there is room", function* () {
    const [parts, folder] = [yield* site(kinds[0], {}, 0), yield* tempDir]
    const sessionFile = join(folder, "saved")
    const [ann, bob, eve] = [yield* parts.client, yield* parts.client, yield* parts.client]
    const first = yield* parts.addRouter({ sessionFile })
    yield* Effect.all([ann.app.login("ann"), bob.app.login("bob"), first.close])

    const router = yield* routerProcess(parts, sessionFile, true)
    yield* router.prints(/ERROR.*cannot save.*EFBIG/)
    expect(yield* ann.app.whoami()).toBe("token-ann")
    yield* eve.app.login("eve")
    const logout = parts.worker.run(RemoteSession.unbindAddress("frontend.ann"))
    for (const error of yield* Effect.replicateEffect(Effect.flip(logout), 2)) {
      expect(error).toMatchObject({ _tag: "InternalError", data: expect.stringContaining("EFBIG") })
    }
    expect(yield* ann.app.whoami()).toBe(null)
    yield* router.prints(/ERROR.*Cannot write the journal/)
    expect(readdirSync(folder).filter((name) => name.endsWith(".tmp"))).toEqual([])

    yield* Effect.all([router.setFull(false), router.prints(/journal .* is complete again/), router.kill])
    yield* parts.addRouter({ sessionFile })
    expect(yield* Effect.forEach([ann, bob, eve], ({ app }) => app.whoami())).toEqual([null, "token-bob", "token-eve"])
  }, { skip: lacks("prlimit") })
})

describe("a router's journal", () => {
  /** What a crash would leave after Ann and Bob have logged in, and Ann has logged out. */
  const afterCrash = Effect.gen(function* () {
    const [folder, atCrash] = [yield* tempDir, yield* tempDir]
    const { addRouter, client, routers } = yield* site(kinds[0], { sessionFile: join(folder, "saved") })
    const [ann, bob] = [yield* client, yield* client]
    yield* Effect.all([ann.app.login("ann"), bob.app.login("bob"), ann.app.logout()])
    cpSync(folder, atCrash, { recursive: true })
    yield* routers[0].close
    /** Starts a router on a changed copy of the files. */
    const restart = (change) =>
      Effect.scoped(Effect.gen(function* () {
        const copy = yield* tempDir
        cpSync(atCrash, copy, { recursive: true })
        change(journalsIn(copy).at(-1), copy)
        yield* addRouter({ sessionFile: join(copy, "saved") })
        return { logins: [yield* ann.app.whoami(), yield* bob.app.whoami()], files: readdirSync(copy) }
      }))
    return { ann, bob, restart }
  })

  test("that is damaged ends the session whose logout was cut short, and is always logged", function* (logs) {
    const { ann, bob, restart } = yield* afterCrash
    const edit = (change) => (path) => writeFileSync(path, change(readFileSync(path, "utf8")))
    const cases = [
      [edit((text) => text.slice(0, -9)), null],
      [edit((text) => text.slice(0, text.lastIndexOf(",null"))), null],
      [edit((text) => `${text}\n["${bob.id}",["bob","pr`), null],
      [edit((text) => text.slice(0, text.lastIndexOf(ann.id) + 3)), "token-ann"],
      ...existsSync("/dev/full") ? [[(_, copy) => symlinkSync("/dev/full", join(copy, "saved.1.journal")), null]] : []
    ]
    for (const [change, annIs] of cases) {
      expect((yield* restart(change)).logins).toEqual([annIs, "token-bob"])
      expect(logs.splice(0)).toEqual([expect.stringMatching(/journal .*\.journal is damaged: 1 of its lines/)])
    }
  })

  test("is read and then removed, whether it is old or dated ahead by the wall clock", function* (logs) {
    const { restart } = yield* afterCrash
    for (const minutes of [-60, 60]) {
      const name = `saved.${Math.floor(Date.now() / 60_000) + minutes}.journal`
      const { files, logins } = yield* restart((path, copy) => renameSync(path, join(copy, name)))
      expect([logins, files.includes(name), logs]).toEqual([[null, "token-bob"], false, []])
    }
  })
})
