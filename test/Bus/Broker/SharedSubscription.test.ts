import fc from "fast-check"
import { Effect } from "effect"
import type { IPublishPacket } from "mqtt-packet"
import { describe, expect, it } from "vitest"
import * as DroppedRequests from "../../../src/Bus/internal/DroppedRequests.js"
import { onEngine } from "./scenario.js"
import { inMemory, type Raw, texts } from "./support.js"

const SHARE = "$share/BKPR/req/shop"
const TOPIC = "req/shop"

type Connect = Effect.Effect.Success<ReturnType<typeof inMemory>>["connect"]

const worker = async (connect: Connect, receiveMaximum: number, clientId?: string) => {
  const client = await connect({ properties: { receiveMaximum }, ...clientId && { clientId } })
  expect(await client.subscribe(SHARE)).toBe(1)
  return client
}

const caller = async (connect: Connect) => {
  const client = await connect({ clientId: "caller" })
  await client.subscribe("priv/caller")
  return client
}

const wantingNotice = {
  properties: {
    responseTopic: "priv/caller",
    correlationData: Buffer.from("7"),
    userProperties: { _bkpr_nack: "1", addr: "there" }
  }
}

describe("a shared group", () => {
  onEngine("deals in turn among idle members", async ({ connect }) => {
    const members = [await worker(connect, 9), await worker(connect, 9), await worker(connect, 9)]
    const client = await connect()
    const seen = members.map((): Array<string> => [])
    for (const payload of "abcdef") {
      await client.publish(TOPIC, payload)
      for (const [index, member] of members.entries()) seen[index]!.push(...texts(await member.drain()))
    }
    expect(seen).toEqual([["a", "d"], ["b", "e"], ["c", "f"]])
  })

  onEngine("prefers the member with the fewest unacknowledged", async ({ connect }) => {
    const [slow, fast, client] = [await worker(connect, 9), await worker(connect, 9), await connect()]
    await client.publish(TOPIC, "slow")
    for (const payload of "abc") {
      await client.publish(TOPIC, payload)
      expect(texts(await fast.drain())).toEqual([payload])
    }
    expect(await slow.takeTexts()).toEqual(["slow"])
  })

  onEngine("keeps within Receive Maximum, and takes acknowledgements in any order", async ({ connect }) => {
    const [one, two, client] = [await worker(connect, 2), await worker(connect, 1), await connect()]
    await client.publishAll(TOPIC, "abcde")
    const held = await one.take()
    expect([texts(held), await two.takeTexts()]).toEqual([["a", "c"], ["b"]])
    one.ack(held[1]!, held[1]!)
    expect(await one.takeTexts()).toEqual(["d"])
    expect(await (await worker(connect, 5)).takeTexts()).toEqual(["e"])
  })

  onEngine("never holds QoS 0 behind a full window", async ({ connect }) => {
    const [member, client] = [await worker(connect, 1, "w"), await connect()]
    await member.subscribe("priv/w")
    await client.publishAll(TOPIC, "ab")
    await client.publish("priv/w", "queued")
    await client.publish("priv/w", "response", { qos: 0 })
    await client.publish(TOPIC, "shared", { qos: 0 })
    expect(await member.takeTexts()).toEqual(["a", "response", "shared"])
  })

  onEngine("serves the groups of one busy member in turn", async ({ connect }) => {
    const [member, client] = [await worker(connect, 1), await connect()]
    await member.subscribe("$share/BKPR/other")
    await client.publishAll(TOPIC, "abcd")
    await client.publishAll("other", "12")
    expect(texts(await member.drain()).join("")).toBe("ab1c2d")
  })

  onEngine("gives each group and each plain subscription a copy with its own identifier", async ({ connect }) => {
    const client = await connect()
    await client.subscribe(SHARE, { id: 1 })
    await client.subscribe("$share/OTHER/req/+", { id: 200 })
    await client.subscribe(TOPIC, { id: 268_435_455 })
    await client.publish(TOPIC, "a")
    expect(new Set((await client.take()).map(({ properties }) => properties?.subscriptionIdentifier)))
      .toEqual(new Set([1, 200, 268_435_455]))
  })

  onEngine("forgets a message once a QoS 0 member has it", async ({ connect }) => {
    const client = await connect()
    const member = await connect()
    await member.subscribe(SHARE, { qos: 0 })
    expect(await client.publishAll(TOPIC, "abc")).toEqual([0, 0, 0])
    expect((await member.take()).map(({ qos }) => qos)).toEqual([0, 0, 0])
    await member.die()
    expect(await (await worker(connect, 9)).take()).toEqual([])
  }, { maxQueuedMessages: 2 })

  onEngine("passes over a member for which a message is too large", async ({ connect }) => {
    const small = await connect({ properties: { maximumPacketSize: 100 } })
    await small.subscribe(SHARE)
    const client = await connect()
    const large = "x".repeat(200)
    expect(await client.publish(TOPIC, large)).toBe(0x83)
    const big = await worker(connect, 1)
    await client.publishAll(TOPIC, [large, large, "a"])
    expect(await small.takeTexts()).toEqual(["a"])
    expect(texts(await big.drain())).toEqual([large, large])
  })
})

describe("when a member goes", () => {
  for (const how of ["die", "disconnect"] as const) {
    onEngine(`its unacknowledged messages go to the front of the queue (${how})`, async ({ connect }) => {
      const [first, client] = [await worker(connect, 3), await connect()]
      await client.publishAll(TOPIC, "abcde")
      first.ack((await first.take())[1]!)
      await first.ping()
      await first[how]()
      expect(await (await worker(connect, 9)).takeTexts()).toEqual(["a", "c", "d", "e"])
    })
  }

  onEngine("an idle member gets them at once", async ({ connect }) => {
    const [first, client] = [await worker(connect, 3), await connect()]
    await client.publishAll(TOPIC, "ab")
    const second = await worker(connect, 3)
    await first.die()
    expect(await second.takeTexts()).toEqual(["a", "b"])
  })

  onEngine("a poison message stops after three deliveries, and those beside it survive", async ({ connect, logs }) => {
    const client = await caller(connect)
    let member = await worker(connect, 8)
    await client.publishAll(TOPIC, ["a", "b", "poison", "c", "d", "e", "f", "g", "h", "i"], wantingNotice)
    const done: Array<string> = []
    let deaths = 0
    for (let held = await member.take(); held.length > 0; held = await member.take()) {
      if (texts(held).includes("poison")) {
        deaths++
        await member.die()
        member = await worker(connect, 8)
      } else {
        done.push(...texts(held))
        member.ack(...held)
      }
    }
    expect([deaths, done.sort().join("")]).toEqual([3, "abcdefghi"])
    expect((await client.take()).map(({ properties }) => properties?.userProperties?._bkpr_dropped)).toEqual(["redelivered"])
    expect(logs.join("\n")).toContain("delivered 3 times and never acknowledged")
  })

  onEngine("a group with no member keeps its backlog, and takes more, for ten seconds", async ({ connect, pass }) => {
    const [first, client] = [await worker(connect, 1), await connect()]
    await client.publishAll(TOPIC, "ab")
    await first.die()
    await pass("9999 millis")
    expect(await client.publish(TOPIC, "c")).toBe(0)
    await client.publish(TOPIC, "loose", { qos: 0 })
    const second = await worker(connect, 1)
    await pass("1 minute")
    expect(texts(await second.drain())).toEqual(["loose", "a", "b", "c"])
  })

  onEngine("then it drops the backlog, and tells the callers that asked", async ({ connect, pass }) => {
    const [member, client] = [await worker(connect, 1), await caller(connect)]
    await client.publish(TOPIC, "asks", wantingNotice)
    await client.publish(TOPIC, "does not ask", { properties: { responseTopic: "priv/caller" } })
    await client.publish(TOPIC, "expires", { properties: { ...wantingNotice.properties, messageExpiryInterval: 5 } })
    await member.die()
    await pass("10 seconds")
    const notices = await client.take()
    expect(notices).toMatchObject([{ topic: "priv/caller", qos: 0, payload: Buffer.alloc(0) }])
    expect(notices[0]!.properties).toEqual({
      correlationData: Buffer.from("7"),
      userProperties: { _bkpr_nack: "1", addr: "there", _bkpr_dropped: "unserved" }
    })
    expect(await client.publish(TOPIC, "late")).toBe(0x10)
    expect(await (await worker(connect, 9)).take()).toEqual([])
  })

  onEngine("a notice goes only where the publisher may write", async ({ connect, pass }) => {
    const [member, victim] = [await worker(connect, 1), await caller(connect)]
    const client = await connect({}, { login: () => ({ write: ["req/#"] }) })
    expect(await client.publish(TOPIC, "a", wantingNotice)).toBe(0)
    await member.die()
    await pass("10 seconds")
    expect(await victim.take()).toEqual([])
  })

  onEngine("a notice reaches the publisher's own private topic, where it may not write", async ({ connect, pass }) => {
    const member = await worker(connect, 1)
    const client = await connect({ clientId: "caller" }, { login: () => ({ read: ["priv/%c"], write: ["req/#"] }) })
    await client.subscribe("priv/caller")
    expect(await client.publish(TOPIC, "a", wantingNotice)).toBe(0)
    await member.die()
    await pass("10 seconds")
    expect(await client.take()).toMatchObject([{ properties: { userProperties: { _bkpr_dropped: "unserved" } } }])
    expect(await client.publish("priv/caller", "its own")).toBe(0x87)
  })

  onEngine("a clean disconnect with nothing outstanding ends the group at once", async ({ connect }) => {
    await (await worker(connect, 1)).disconnect()
    expect(await (await connect()).publish(TOPIC, "a")).toBe(0x10)
  })

  onEngine("the last to unsubscribe gets the backlog ahead of its marker", async ({ connect }) => {
    const [member, client] = [await worker(connect, 2, "w"), await connect()]
    await member.subscribe("priv/w/#")
    await client.publishAll(TOPIC, "abcde")
    expect(await member.unsubscribe(SHARE)).toBe(0)
    expect(await client.publish(TOPIC, "late")).toBe(0x10)
    await member.publish("priv/w/drain", "marker")
    expect(texts(await member.drain())).toEqual([..."abcde", "marker"])
  })

  onEngine("one that unsubscribes before the last leaves the backlog to the others", async ({ connect }) => {
    const [leaver, stayer, client] = [await worker(connect, 1), await worker(connect, 1), await connect()]
    await client.publishAll(TOPIC, "abcd")
    await leaver.unsubscribe(SHARE)
    expect([texts(await leaver.drain()), texts(await stayer.drain())]).toEqual([["a"], ["b", "c", "d"]])
  })

  onEngine("one that unsubscribed and then dies brings the group back with its messages", async ({ connect, pass }) => {
    const client = await connect()
    const first = await worker(connect, 1)
    await client.publishAll(TOPIC, "abc")
    await first.unsubscribe(SHARE)
    await first.die()
    expect(await client.publish(TOPIC, "d")).toBe(0)

    const second = await worker(connect, 1)
    await second.unsubscribe(SHARE)
    const third = await worker(connect, 1)
    await second.die()
    expect(texts(await third.drain())).toEqual([..."abcd"])

    await client.publish(TOPIC, "e")
    await third.unsubscribe(SHARE)
    await third.die()
    await pass("10 seconds")
    expect(await client.publish(TOPIC, "f")).toBe(0x10)
  })
})

describe("when members die together", () => {
  const forty = Array.from({ length: 40 }, (_, index) => `${index}`)

  for (const count of [2, 3]) {
    onEngine(`the messages of ${count} lose one delivery, and rerun side by side`, async ({ connect, pass }) => {
      const members = await Promise.all(Array.from({ length: count }, () => worker(connect, 64)))
      await (await connect()).publishAll(TOPIC, forty)
      for (const member of members) await member.die().then(() => pass("400 millis"))
      expect((await (await worker(connect, 64)).takeTexts()).sort()).toEqual([...forty].sort())
    })
  }

  onEngine("the same holds where their host goes silent, and each is noticed apart", async ({ connect, pass }) => {
    const silent = async () => {
      const member = await connect({ keepalive: 60 })
      await member.subscribe(SHARE)
      return member
    }
    const first = await silent()
    await pass("10 seconds")
    const second = await silent()
    await (await connect()).publishAll(TOPIC, forty)
    await pass("80 seconds").then(() => first.closed)
    await pass("1 second")
    await new Promise((resolve) => second.socket.defer(resolve))
    await pass("9 seconds").then(() => second.closed)
    expect(await (await worker(connect, 64)).take()).toHaveLength(40)
  })

  onEngine("a member that outlives another by half a second gets its messages", async ({ connect, pass }) => {
    const [first, client] = [await worker(connect, 3), await connect()]
    await client.publish(TOPIC, "a")
    const second = await worker(connect, 3)
    await first.die()
    await client.publish(TOPIC, "new")
    await pass("500 millis")
    expect(texts([await second.next("publish"), await second.next("publish")])).toEqual(["new", "a"])
  })

  onEngine("a poison message still kills only three of five members", async ({ connect, pass }) => {
    const client = await caller(connect)
    const members = await Promise.all([1, 2, 3, 4, 5].map(() => worker(connect, 8)))
    for (const member of members) member.next("publish").then(() => member.die(), () => {})
    await client.publish(TOPIC, "poison", wantingNotice)
    const notices = []
    for (let step = 0; step < 20; step++) notices.push(...await pass("500 millis").then(() => client.take()))
    expect(notices.map(({ properties }) => properties.userProperties._bkpr_dropped)).toEqual(["redelivered"])
    expect(members.filter(({ isClosed }) => isClosed)).toHaveLength(3)
  })
})

const call = (id: number, more = {}) => ({
  properties: { responseTopic: "priv/caller", userProperties: { _bkpr_nack: `${id}`, ...more } }
})

const CONTROL = "req/backend/_bkpr/control/shop"

describe.for([
  { who: "on the bus", address: {} },
  { who: "behind a router", address: { addr: "priv/far@frontend" } }
])("the next member, for a caller $who,", ({ address }) => {
  const withAddress = (more = {}) => Object.keys({ ...address, ...more }).length === 0
    ? {}
    : { userProperties: { ...address, ...more } }
  const control = { qos: 0, properties: { responseTopic: "priv/caller", ...withAddress() } }

  onEngine("gets a dead member's stream only if it had not started", async ({ connect }) => {
    const [member, client] = [await worker(connect, 9), await caller(connect)]
    await client.publish(TOPIC, "started", call(1, { _bkpr_stream: "1", ...address }))
    await client.publish(TOPIC, "waiting", call(2, { _bkpr_stream: "1", ...address }))
    await member.publish("priv/caller", `{"jsonrpc":"2.0","id":1,"result":[]}`, {
      qos: 0,
      properties: withAddress({ _bkpr_frame: "0", _bkpr_worker: "w" })
    })
    await member.die()
    expect(await (await worker(connect, 9)).takeTexts()).toEqual(["waiting"])
  })

  onEngine("gets no call that was cancelled before it joined", async ({ connect }) => {
    const [member, client] = [await worker(connect, 2), await caller(connect)]
    for (const id of [1, 2, 3, 4]) await client.publish(TOPIC, `${id}`, call(id, address))
    await client.publish(CONTROL, `{"id":1}`, control)
    await member.die()
    for (const text of [`{"id":3}`, `{"id":2,"read":0}`, "null", "{"]) await client.publish(CONTROL, text, control)
    await client.publish(CONTROL, `{"id":4}`, { qos: 0, properties: { responseTopic: "priv/another" } })
    expect(await (await worker(connect, 9)).takeTexts()).toEqual(["2", "4"])
  })
})

describe("a message that a member has declined", () => {
  const declined = (times: number) => call(1, { _bkpr_declined: `${times}` })

  onEngine("goes to the others in turn, however busy or full they are", async ({ connect }) => {
    const busy = [await worker(connect, 1), await worker(connect, 1)]
    await (await connect()).publishAll(TOPIC, "12")
    const idle = await worker(connect, 9)
    await idle.publishAll(TOPIC, "abcd", declined(1))
    expect(await idle.takeTexts()).toEqual([])
    expect([texts(await busy[0].drain()), texts(await busy[1].drain())]).toEqual([[..."1ac"], [..."2bd"]])
  })

  onEngine("passes each member once, whatever else is dealt meanwhile", async ({ connect }) => {
    const members = []
    while (members.length < 4) members.push(await worker(connect, 9))
    for (const [index, member] of members.entries()) {
      await member.publishAll(TOPIC, "ab", declined(2))
      expect(await members[(index + 1) % 4].takeTexts()).toEqual(["a", "b"])
    }
  })

  onEngine("returns to a member that is alone", async ({ connect }) => {
    const member = await worker(connect, 9)
    await member.publish(TOPIC, "a", declined(1))
    expect(await member.takeTexts()).toEqual(["a"])
  })
})

describe("the requests that are dropped", () => {
  /** Runs a broker for the length of `play`, and returns what it has counted and logged. */
  const givenUp = async (play: (connect: Connect) => Promise<unknown>, limits = {}) => {
    const before = DroppedRequests.total()
    const logs = await Effect.runPromise(Effect.scoped(Effect.flatMap(
      inMemory(limits),
      ({ connect, logs }) => Effect.promise(() => play(connect).then(() => logs))
    )))
    return { count: DroppedRequests.total() - before, logs }
  }

  const holdingTwoOfTen = async (connect: Connect) => {
    const member = await worker(connect, 2)
    await (await connect()).publishAll(TOPIC, "0123456789")
    return member
  }

  it.for([
    ["a dead member's", 10, (member: Raw) => member.die()],
    ["not those that a connected member has", 8, (member: Raw) => member.ping()],
    ["those in the queue of a member that is leaving", 8, (member: Raw) => member.unsubscribe(SHARE)],
    ["not those that a worker has counted before it left", 8, (member: Raw) => member.disconnect(0x04)]
  ])("are counted when the broker stops: %s", async ([, expected, end]) => {
    const { count, logs } = await givenUp((connect) => holdingTwoOfTen(connect).then(end))
    expect(count).toBe(expected)
    expect(logs).toContain(`WARN Broker: stopped, and gave up the requests that waited: ${expected}`)
  })

  it("are counted once where a group has dropped them before", async () => {
    const play = (connect) => holdingTwoOfTen(connect).then((member) => member.disconnect(0x04))
    expect((await givenUp(play, { orphanTimeout: 0 })).count).toBe(8)
  })

  it("leave out the framework's own, what is cancelled or late, and what is no request", async () => {
    const { count } = await givenUp(async (connect) => {
      const [member, client] = [await worker(connect, 1), await connect()]
      const others = ["req/backend/_bkpr/supervisor", "res/front-1"]
      for (const topic of others) await member.subscribe(`$share/BKPR/${topic}`)
      await member.die()
      for (const topic of [...others, TOPIC]) await client.publish(topic, "")
      await client.publish(TOPIC, "late", call(1, { _bkpr_ttl: "0" }))
      await client.publish(TOPIC, "cancelled", call(2))
      await client.publish(CONTROL, `{"id":2}`, { qos: 0, properties: { responseTopic: "priv/caller" } })
    })
    expect(count).toBe(1)
  })
})

describe("a group's bounds", () => {
  onEngine("a full group refuses with 0x97 until a message is acknowledged", async ({ connect }) => {
    const [member, client] = [await worker(connect, 1), await connect()]
    expect(await client.publishAll(TOPIC, "abcd")).toEqual([0, 0, 0, 0x97])
    expect(texts(await member.drain())).toEqual([..."abc"])
    expect(await client.publish(TOPIC, "e")).toBe(0)
  }, { maxQueuedMessages: 3 })

  onEngine("bytes count for one group and for all together, unacknowledged ones too", async ({ connect }) => {
    const [member, client] = [await worker(connect, 100), await connect()]
    await member.subscribe("$share/BKPR/other")
    const payloads = Array<string>(3).fill("x".repeat(10_000))
    expect(await client.publishAll(TOPIC, payloads)).toEqual([0, 0, 0x97])
    expect(await client.publishAll("other", payloads)).toEqual([0, 0x97, 0x97])
    await member.drain()
    expect(await client.publishAll("other", payloads)).toEqual([0, 0, 0x97])
  }, { maxQueuedBytes: 25_000, maxTotalQueuedBytes: 35_000 })

  onEngine("expired messages make room, and the others are counted down", async ({ connect, pass }) => {
    const [member, client] = [await worker(connect, 1), await connect()]
    for (const seconds of [60, 60, 5]) await client.publish(TOPIC, `${seconds}`, { properties: { messageExpiryInterval: seconds } })
    await pass("7500 millis")
    expect(await client.publish(TOPIC, "new")).toBe(0)
    const received = await member.drain()
    expect(received.map(({ payload, properties }) => [String(payload), properties?.messageExpiryInterval]))
      .toEqual([["60", 60], ["60", 53], ["new", undefined]])
  }, { maxQueuedMessages: 3 })

  onEngine("the defaults hold 50,000 waiting calls", async ({ connect }) => {
    const [first, client] = [await worker(connect, 1), await connect()]
    for (let index = 0; index < 50_000; index++) client.post(TOPIC, `${index}`)
    expect(await client.ping()).toBeDefined()
    await first.die()
    const received = texts(await (await worker(connect, 5000)).drain())
    expect(received).toEqual(Array.from({ length: 50_000 }, (_, index) => `${index}`))
  })
})

it("whatever members do, each accepted message is acknowledged exactly once, and the group's room comes back", () => {
  const step = fc.tuple(fc.constantFrom("publish", "publish", "ack", "die", "disconnect", "leave", "join"), fc.nat(2), fc.nat(9))
  const limits = { maxDeliveries: 1000, maxQueuedMessages: 12, orphanTimeout: "1 hour" } as const
  const play = async (connect: Connect, steps: Array<[string, number, number]>) => {
    const client = await connect()
    const members: Array<{ raw: Raw, window: number, held: Array<IPublishPacket> } | undefined> = []
    const accepted: Array<string> = [], done: Array<string> = []
    for (const [index, [action, slot, number]] of steps.entries()) {
      const member = members[slot]
      if (action === "publish") {
        if (await client.publish(TOPIC, `${index}`) === 0) accepted.push(`${index}`)
      } else if (member === undefined) {
        members[slot] = { raw: await worker(connect, number % 3 + 1), window: number % 3 + 1, held: [] }
      } else if (action === "ack") {
        const finished = member.held.splice(number % (member.held.length || 1), 1)
        done.push(...texts(finished))
        member.raw.ack(...finished)
        await member.raw.ping()
      } else if (action === "die" || action === "disconnect") {
        await member.raw[action]()
        members[slot] = undefined
      } else {
        await (action === "join" ? member.raw.subscribe(SHARE) : member.raw.unsubscribe(SHARE))
      }
      for (const each of members) {
        if (each !== undefined) expect(each.held.push(...await each.raw.take())).toBeLessThanOrEqual(each.window)
      }
    }
    for (const member of members) await member?.raw.die()
    done.push(...texts(await (await worker(connect, 2)).drain()))
    expect(done.sort()).toEqual(accepted.sort())
    expect(await client.publishAll(TOPIC, "x".repeat(13))).toEqual([...Array(12).fill(0), 0x97])
  }
  return fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 60, size: "max" }), (steps) =>
      inMemory(limits).pipe(
        Effect.flatMap(({ connect }) => Effect.promise(() => play(connect, steps))),
        Effect.scoped,
        Effect.runPromise
      )),
    { seed: 5, numRuns: 150 }
  )
})
