import { describe, expect, it, layer } from "@effect/vitest"
import { Context, Effect, Layer, Redacted } from "effect"
import { execFileSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { setImmediate } from "node:timers/promises"
import * as BusChecks from "../../src/Cli/Implementations/Doctor/BusChecks.js"
import * as TopTable from "../../src/Cli/Implementations/Top/TopTable.js"
import { Bus, Client } from "../../src/index.js"
import { rowsOf } from "../../src/Pool/Services/Registry/Client/StatusRows.js"
import { admin } from "../Pool/Services/support.js"
import { eventually, freePort } from "../support/basics.js"
import { project, ROOT } from "../support/bkpr.js"
import { withLogs } from "../support/buses.js"
import { withPausingClock } from "../support/clocks.js"
import { mosquitto } from "../support/mosquitto.js"
import { quietBus } from "../support/pools.js"
import { proxy } from "../support/proxy.js"
import { lacks } from "../support/tools.js"

const deployed = (name: string) => readFileSync(join(ROOT, "deploy", name), "utf8")

const WORKER = `
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { Authorization, Method, Service, Worker } from "effect-beekeeper"
class Empty extends Schema.TaggedError()("Empty", { sku: Schema.String }) {}
const Cart = Service.make("shop.cart", {
  add: Method.call({ params: Schema.Struct({ sku: Schema.String }), result: Schema.Unknown, error: Empty, description: "Adds." }),
  say: Method.call({ params: Schema.String }),
  ticks: Method.stream({ item: Schema.Number })
})
export default Worker.layer(Cart, {
  add: ({ sku }, { auth }) => sku === "none" ? new Empty({ sku }) : Effect.succeed(Option.getOrNull(Option.map(auth, Redacted.value))),
  say: (text) => Effect.logWarning(text),
  ticks: () => Stream.concat(Stream.make(1, 2), Stream.never)
}).pipe(Layer.provide(Authorization.allowAll))
`

/** Two pools on one Mosquitto, which runs on the files of deploy/. */
const fleet = Effect.gen(function* () {
  const settings = deployed("mosquitto-backend.conf").split("\n").filter((line) => !/^(listener|\w+_file) /.test(line))
  const { port, url } = yield* mosquitto({
    settings,
    users: { backend: "s3cret" },
    acl: deployed("mosquitto-backend.acl")
  })
  const cart = { module: "../cart.js" }
  const bkpr = yield* project({
    "cart.js": WORKER,
    "config/bus.config.json": [
      { bus_id: "backend", host: "127.0.0.1", port, username: "backend", password: "s3cret", auth_salt: "pepper" },
      { bus_id: "idle", url, username: "backend", password: "s3cret" }
    ],
    "config/pool.config.json": [
      { pool_id: "east", bus_id: "backend", workers: { cart } },
      {
        pool_id: "west",
        bus_id: "backend",
        workers: { cart, "Beekeeper::Service::LogTail::Worker": { workers_count: 1 } }
      }
    ]
  })
  yield* Effect.all([bkpr.pool(["--pool", "east"]), bkpr.pool(["--pool", "west"])], { concurrency: 2 })
  const bus = yield* Layer.build(
    quietBus({ url, username: "backend", password: Redacted.make("s3cret"), authSalt: Redacted.make("pepper") })
  )
  /** Until the service of each pool, which the broker asks in turn, lists `count` things. */
  const bothList = (count: number, method: string, params: object) =>
    eventually(Effect.map(
      Effect.replicateEffect(Effect.provide(admin(method, params), bus), 2),
      (lists) => expect(lists.map(({ length }) => length)).toEqual([count, count])
    ))
  yield* bothList(4, "supervisor.get_workers_status", {})
  return {
    ...bkpr,
    bothList,
    call: (method: string, params: unknown) => Effect.provide(Client.call(`shop.cart.${method}`, params), bus),
    json: (line: string) => Effect.map(bkpr.run([...line.split(" "), "--json"]), ({ stdout }) => JSON.parse(stdout))
  }
})

const Fleet = Context.GenericTag<Effect.Effect.Success<typeof fleet>>("Fleet")
const both = { concurrency: 2 }

describe.skipIf(lacks("mosquitto"))(
  "on two pools",
  () =>
    layer(Layer.scoped(Fleet, fleet), { excludeTestServices: true, timeout: 180_000 })((it) => {
      it.scoped("top shows both, and restart-workers replaces their workers with no call lost", () =>
        Effect.gen(function* () {
          const { call, json, run, start } = yield* Fleet
          const before = yield* json("top --list")
          expect(before.map((row) => `${row.pool} ${row.class}`)).toEqual([
            "east cart",
            "west cart",
            "east supervisor",
            "west supervisor"
          ])
          const [unasked, unchosen] = yield* Effect.all([
            run(["restart-workers", "--all"]),
            run(["restart-workers", "--pool="])
          ], both)
          expect([unasked.code, unchosen.code]).toEqual([1, 2])

          const load = yield* Effect.fork(Effect.forever(Effect.delay(call("add", { sku: "a" }), 5)))
          const restart = yield* start(["restart-workers", "--class", "cart"])
          yield* restart.waitFor(/Restart 2 workers in \S+:east, \S+:west\? \[y\/N\]/)
          restart.child.stdin!.write("y\n")
          const { code, stdout } = yield* restart.exit
          expect(code).toBe(0)
          for (const { pid, pool } of before.slice(0, 2))
            expect(stdout).toMatch(new RegExp(`${pool} .* in place of ${pid}\n[^]*${pool} restarted`))
          yield* eventually(Effect.map(json("top --class cart"), (rows) => {
            expect(rows).toMatchObject([{ count: 2, restarts: 0, err: 0 }])
            for (const field of ["cps", "mem", "load", "p50", "p99"]) expect(rows[0][field]).toBeGreaterThan(0)
          }))
          expect(load.unsafePoll()).toBe(null)
        }))

      it.scoped("restart-workers fails with the error of code that cannot boot", () =>
        Effect.gen(function* () {
          const { call, run, write } = yield* Fleet
          yield* Effect.acquireRelease(
            write({ "cart.js": "throw new Error('no database')" }),
            () => write({ "cart.js": WORKER })
          )
          const { code, stdout } = yield* run(["restart-workers", "-p", "east", "--reload", "--yes", "--json"])
          expect([code, JSON.parse(stdout)]).toMatchObject([1, {
            pool: "east",
            event: "failed",
            message: expect.stringContaining("no database")
          }])
          yield* call("add", { sku: "a" })
        }))

      it.scoped("call, fire, notify, listen and services work with no contract at hand", () =>
        Effect.gen(function* () {
          const { bothList, json, run, start } = yield* Fleet
          yield* bothList(2, "supervisor.get_workers_status", { class: "cart" })
          const [listener, stream] = yield* Effect.all([
            start(["listen", "shop.*", "--json"]),
            start(["call", "shop.cart.ticks"])
          ])
          yield* Effect.all([listener.waitFor(/Listening/), stream.waitFor(/^1\n2\n$/)])
          const [added, refused, unserved, , services] = yield* Effect.all([
            run(["call", "shop.cart.add", `{"sku":"a"}`], { env: { BEEKEEPER_AUTH: "u7" } }),
            run(["call", "shop.cart.add", `{"sku":"none"}`, "--json"]),
            run(["fire", "no.such"]),
            run(["notify", "shop.sale", "-10"]),
            json("services")
          ], both)
          expect(added).toEqual({ code: 0, stdout: `"u7"\n`, stderr: "" })
          expect([refused.code, JSON.parse(refused.stdout).error.data]).toEqual([1, { _tag: "Empty", sku: "none" }])
          expect(unserved).toMatchObject({ code: 1, stderr: "bkpr: Method not available (no.such)\n" })
          yield* listener.waitFor(/"method":"shop.sale","params":-10/)
          expect(services).toMatchObject([{
            name: "shop.cart",
            workers: 2,
            methods: [
              { name: "add", description: "Adds.", params: { required: ["sku"] } },
              {},
              { kind: "stream", result: { type: "number" } }
            ]
          }])
        }))

      it.scoped("log prints past entries once, follows new ones, and shows control characters", () =>
        Effect.gen(function* () {
          const { bothList, call, run, start } = yield* Fleet
          for (const text of ["note 1", "note 2", "other"]) {
            yield* Effect.zipRight(call("say", text), bothList(1, "logtail.tail", { message: `^${text}$` }))
          }
          const [log, wrong] = yield* Effect.all([
            start(["log", "-f", "-v", "-n", "1", "-l", "warn", "-m", "^NOTE"]),
            run(["log", "-m", "("])
          ])
          yield* log.waitFor(/note 2/)
          yield* Effect.all([call("say", "other"), call("say", "note \x1b[2J3")])
          yield* log.waitFor(/2J3\n/)
          expect(log.output.stdout).toMatch(
            /^\S+ warning +\S+:(east|west):cart\[\d+\] note 2\n.* note \\u001b\[2J3\n$/
          )
          expect(wrong).toMatchObject({ code: 2, stderr: expect.stringMatching(/^bkpr: .*no regular expression\n$/) })
        }))

      it.scoped.skipIf(lacks("tmux"))(
        "bkpr-top sorts by key, survives a resize, and gives the terminal back",
        () =>
          Effect.gen(function* () {
            const { env, folder } = yield* Fleet
            const tmux = (...args: Array<string>) =>
              execFileSync("tmux", ["-S", join(folder, "tmux"), "-f", "/dev/null", ...args], { env, encoding: "utf8" })
            const shows = (pattern: RegExp) => eventually(() => expect(tmux("capture-pane", "-p")).toMatch(pattern))
            const { bin } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"))
            yield* Effect.acquireRelease(
              Effect.sync(() =>
                tmux(
                  "new-session",
                  "-d",
                  "-x",
                  "100",
                  "-y",
                  "12",
                  `"${join(ROOT, bin["bkpr-top"])}"; echo "left with $?"; cat`
                )
              ),
              () => Effect.sync(() => tmux("kill-server"))
            )
            yield* shows(/4 workers, by class\n.*RESTARTS\ncart +2 .*\nsupervisor +2 /)
            tmux("send-keys", "M")
            yield* shows(/by mem\n/)
            tmux("send-keys", "ss")
            yield* shows(/by class, reversed\n.*\nsupervisor .*\ncart /)
            tmux("resize-window", "-x", "50", "-y", "4")
            yield* shows(/^.*\nCLASS .*\n…visor .*\nSort: .*\n$/)
            tmux("send-keys", "q")
            yield* shows(/^left with 0\n/)
          })
      )

      it.scoped("doctor passes the files of deploy/, and names a module that does not load", () =>
        Effect.gen(function* () {
          const { run, write } = yield* Fleet
          const pool = {
            pool_id: "p",
            bus_id: "backend",
            workers: { "../cart.js": {}, "../bad.js": {}, "../absent.js": {} }
          }
          yield* write({ "bad.js": "export default 1", "config/pool.config.json": [pool] })
          const { code, stdout } = yield* run(["doctor", "--json"])
          const findings = JSON.parse(stdout).filter(({ check }) => check !== "stall")
          expect([code, findings.length]).toEqual([1, 10])
          expect(findings.filter(({ outcome }) => outcome !== "ok").map(({ message }) => message).sort())
            .toEqual([expect.stringContaining("has no file"), expect.stringContaining("must be a Layer")])
        }))
    })
)

/**
 * The doctor takes twice the delay of a PUBACK off each round trip, as the network's share. On a busy machine, which
 * reads the PUBACK late, that would hide the stall. So an answer that did take about 40 ms is held until that share and
 * the 40 ms have both passed. A quicker one goes on at once.
 */
const stallKeptVisible = () => {
  const clamp = (millis: number) => Math.min(Math.max(millis, 0), 500)
  let [sentAt, pubackMillis] = [performance.now(), Promise.resolve(0)]
  return ({ packet, toBroker }, pass) => {
    if (toBroker) return
    if (packet.cmd === "puback") {
      // By the second turn of the event loop, the doctor has read it.
      pubackMillis = setImmediate().then(() => setImmediate()).then(() => performance.now() - sentAt)
    }
    if (packet.cmd !== "publish" || packet.qos > 0 || !packet.topic.endsWith("/stall")) return
    const send = () => (sentAt = performance.now(), pass())
    const tripMillis = performance.now() - sentAt
    if (tripMillis < 35) send()
    else void pubackMillis.then((millis) => setTimeout(send, clamp(2 * millis + 40 - tripMillis)))
    return null
  }
}

it.live.skipIf(lacks("mosquitto"))(
  "doctor names a wrong password, an absent broker, a missing ACL and the 40 ms stall",
  () =>
    withLogs(() =>
      Effect.gen(function* () {
        const acl =
          "user me\ntopic readwrite req/#\ntopic readwrite msg/#\ntopic write res/#\ntopic readwrite priv/#\n"
        const between = yield* proxy((yield* mosquitto({ settings: [], users: { me: "right" }, acl })).port)
        between.tamper = stallKeptVisible()
        const { url } = between
        const check = (password: string, more: Bus.Options = {}) =>
          BusChecks.check(
            { id: "b", role: "b", isDefault: true, url, username: "me", password: Redacted.make(password), ...more },
            { isServed: true, isEmbedded: false }
          )
        const absent = { url: `mqtt://127.0.0.1:${yield* freePort}`, timeout: 200 }
        expect(yield* Effect.all([check("wrong"), check("right", absent), check("right")], { concurrency: 3 }))
          .toMatchObject([
            [{ outcome: "fail", remedy: expect.stringContaining("password") }],
            [{ outcome: "fail", remedy: expect.stringContaining("Start the broker") }],
            [
              { check: "login", outcome: "ok" },
              { check: "sharing", outcome: "ok" },
              { check: "acl", outcome: "fail", message: "This login may not read res/#, write log/#" },
              { check: "privacy", outcome: "warn" },
              { check: "stall", outcome: "warn", remedy: expect.stringContaining("set_tcp_nodelay") },
              { check: "supervisor", outcome: "skip" }
            ]
          ])
      })
    ).pipe(withPausingClock)
)

it("top has dashes for what a Perl worker does not report, and obeys nothing in a name", () => {
  const perl = {
    class: "A::\x1b[2J",
    host: "h",
    pool: "p",
    pid: 1,
    cps: 2.6,
    nps: 0,
    err: 0,
    load: 30,
    mem: 10_880,
    queue: []
  }
  const [, line] = TopTable.linesOf(rowsOf([perl, { ...perl, pid: 2, load: 10 }], false), false, 200)
  expect(line.split(/ +/)).toEqual(["A::\\u001b[2J", "2", "5.2", "0.0", "0.0", "-", "-", "21M", "0%", "20%", "-"])
})
