// The files in fixtures/version-1 were written by release 0.1.0. Every later release must open them whole.
import { afterAll, beforeAll, describe, expect, vi } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { connectAsync } from "mqtt"
import { cpSync, readdirSync, rmSync } from "node:fs"
import { join } from "node:path"
import { Bus, SharedCache } from "../src/index.js"
import { tempDir } from "./support/basics.js"
import { ROOT } from "./support/bkpr.js"
import { kinds, site } from "./support/routing.js"
import { test } from "./support/test.js"

const copy = Effect.tap(tempDir, (folder) => cpSync(join(ROOT, "test/fixtures/version-1"), folder, { recursive: true }))

const clientIds = { ann: "TZuGwaNMKpIlTYbKHpLaaW", bob: "MbMML8uCE5bgzXHBSLQTjm", eve: "Kr34FNgf2SEnExl7Qc2Nd7" }

const whoami = (url, clientId) =>
  Effect.promise(async () => {
    const client = await connectAsync(url, { protocolVersion: 5, clientId, username: "frontend", password: "secret" })
    try {
      await client.subscribeAsync(`priv/${clientId}`)
      const answer = new Promise((resolve) => client.once("message", (_, payload) => resolve(JSON.parse(payload))))
      await client.publishAsync("req/backend-1", `{"jsonrpc":"2.0","method":"app.whoami","params":null,"id":1}`, {
        qos: 1,
        properties: { responseTopic: `priv/${clientId}`, userProperties: { fwd_to: "req/backend/app" } }
      })
      return (await answer).result
    } finally {
      await client.endAsync()
    }
  })

const loginsIn = (folder) =>
  Effect.scoped(Effect.gen(function* () {
    const { frontend } = yield* site(kinds[0], { sessionFile: join(folder, "sessions") })
    return yield* Effect.forEach(Object.values(clientIds), (clientId) => whoami(frontend.url, clientId))
  }))

describe("files of format version 1", () => {
  // Sessions expire, so the wall clock goes back to just after the files were written.
  beforeAll(() => void vi.spyOn(Date, "now").mockImplementation(() => 1_797_802_925_000 + Math.floor(performance.now())))
  afterAll(() => void vi.restoreAllMocks())

  test("a shared cache opens, also after it has been saved again", function* () {
    const file = join(yield* copy, "prices.cache")
    const open = Effect.scoped(Effect.flatMap(SharedCache.make("prices", Schema.Unknown, { file }), (it) => it.entries))
    const entries = [["tea", 3.5], ["crème \"brûlée\"\n🍮", { sizes: ["s", "m"], vegan: false, note: null }]]
    expect([...yield* open]).toEqual(entries)
    expect([...yield* open]).toEqual(entries)
  }, { layer: Bus.layerMemory })

  test("a session file opens", function* () {
    const folder = yield* copy
    for (const name of readdirSync(folder)) if (name.endsWith(".journal")) rmSync(join(folder, name))
    expect(yield* loginsIn(folder)).toEqual(["token-ann", "token-bob", null])
  })

  test("a journal adds its later login and logout to the session file", function* () {
    const folder = yield* copy
    expect(yield* loginsIn(folder)).toEqual(["token-ann", null, "token-eve"])
    expect(yield* loginsIn(folder)).toEqual(["token-ann", null, "token-eve"])
  })
})
