import { Redacted } from "effect"
import { describe, expect } from "vitest"
import { onEngine, onSockets } from "./scenario.js"
import { texts } from "./support.js"

const password = Redacted.make("sesame")
const users = {
  "admin": { password },
  "front": { password, read: ["msg/#", "priv/%c", "home/%u/+"], write: ["req/#", "own/%c/#"] },
  "a/+": { password, read: ["home/%u"] }
}
const listeners = [{ users }, {}, { users: { admin: { password: Redacted.make("other") } } }]
const as = (username: string, clientId?: string) => ({ username, password: Buffer.from("sesame"), ...clientId && { clientId } })

describe("users", () => {
  onSockets("only a known name with its password gets in, and no password is logged", async ({ connect, logs }) => {
    const wrong = [{}, { username: "admin" }, { ...as("admin"), password: Buffer.from("sesame!") }, as("x"), as("constructor")]
    for (const login of wrong) expect((await connect(login)).connack.reasonCode).toBe(0x86)
    expect((await connect(as("admin"))).connack.reasonCode).toBe(0)
    expect((await connect(as("anyone"), 1)).connack.reasonCode).toBe(0)
    expect(logs.join()).toMatch(/refused a connection from 127\.0\.0\.1:\d+ as "admin" with bad user name or password/)
    expect(logs.join()).not.toContain("sesame")
  }, { listeners })

  onSockets("only the same user can take over a client id", async ({ connect }) => {
    const first = await connect(as("admin", "id"))
    const others = [
      await connect(as("front", "id")),
      await connect(as("admin", "id"), 1),
      await connect({ ...as("admin", "id"), password: Buffer.from("other") }, 2)
    ]
    expect(others.map(({ connack }) => connack.reasonCode)).toEqual([0x87, 0x87, 0x87])
    await first.ping()
    await connect(as("admin", "id"))
    expect(await first.expelled()).toBe(0x8e)
  }, { listeners })

  onSockets("a publish or a will outside the write list is refused", async ({ connect }) => {
    const [front, admin] = [await connect(as("front", "me")), await connect({}, 1)]
    await admin.subscribe("#")
    const codes = []
    for (const topic of ["req/a", "own/me/a", "own/you/a", "msg/a"]) codes.push(await front.publish(topic, topic, { retain: true }))
    await front.publish("msg/a", "quiet", { qos: 0 })
    await admin.subscribe("msg/#")
    expect([codes, await admin.takeTexts()]).toEqual([[0, 0, 0x87, 0x87], ["req/a", "own/me/a"]])
    expect((await connect({ ...as("front"), will: { topic: "msg/a", payload: "x" } })).connack.reasonCode).toBe(0x87)
  }, { listeners })

  onSockets("a filter outside the read list is refused, and a wider one is screened", async ({ connect }) => {
    const [front, admin] = [await connect(as("front", "me")), await connect(as("admin"))]
    for (const filter of ["req/#", "$share/g/req/a", "home/admin/+"]) expect(await front.subscribe(filter)).toBe(0x87)
    await admin.publish("req/kept", "kept", { retain: true })
    await front.subscribe("#")
    await front.subscribe("$share/g/+/a")
    for (const topic of ["msg/a", "home/front/a", "priv/me"]) await admin.publish(topic, topic)
    for (const topic of ["req/a", "home/admin/a", "priv/me/a"]) expect(await admin.publish(topic, topic)).toBe(0x10)
    expect(await front.takeTexts()).toEqual(["msg/a", "msg/a", "home/front/a", "priv/me"])
  }, { listeners })

  onSockets("a name that holds a wildcard or a slash does not widen a rule", async ({ connect }) => {
    for (const [clientId, topic] of [["+", "own/you/a"], ["#", "own/you/a"], ["you/a", "own/you/a/b"], ["%u", "own/front/a"]]) {
      expect(await (await connect(as("front", clientId))).publish(topic!, "")).toBe(0x87)
    }
    expect(await (await connect(as("a/+"))).subscribe("home/a/b")).toBe(0x87)
  }, { listeners })
})

describe("a private topic", () => {
  onEngine("reaches only its client, by any kind of subscription", async ({ connect }) => {
    const [owner, spy, wild] = [await connect({ clientId: "me" }), await connect(), await connect({ clientId: "+" })]
    await spy.publish("priv/me/kept", "kept", { retain: true })
    for (const filter of ["priv/me", "priv/me/#", "$share/g/priv/me"]) expect(await spy.subscribe(filter)).toBe(0x87)
    for (const filter of ["#", "+/me", "priv/+/#", "$share/g/priv/#"]) {
      expect([await spy.subscribe(filter), await wild.subscribe(filter)]).toEqual([1, 1])
    }
    expect(await spy.publish("priv/me", "early")).toBe(0x10)
    await owner.subscribe("priv/me/kept")
    await owner.subscribe("$share/g/priv/#")
    await spy.publishAll("priv/me", "abc")
    await spy.publishAll("priv/me/deep", "de", { qos: 0 })
    expect(await owner.takeTexts()).toEqual(["kept", ..."abcde"])
    await owner.die()
    expect([await spy.take(), await wild.take()]).toEqual([[], []])
  })

  onEngine("does not hold up the group of its busy owner", async ({ connect }) => {
    const [owner, other] = [await connect({ clientId: "me", properties: { receiveMaximum: 1 } }), await connect()]
    for (const member of [owner, other]) await member.subscribe("$share/g/#")
    await other.publishAll("priv/me", "ab")
    await other.publish("public", "c")
    expect([await other.takeTexts(), texts(await owner.drain())]).toEqual([["c"], ["a", "b"]])
  })
})

onEngine("a group with no member takes only what its last member could read", async ({ connect }) => {
  const member = await connect({}, { login: () => ({ read: ["msg/#"] }) })
  await member.subscribe("$share/g/#")
  await member.die()
  const client = await connect()
  expect([await client.publish("req/a", ""), await client.publish("msg/a", "")]).toEqual([0x10, 0])
})
