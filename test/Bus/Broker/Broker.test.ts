import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Layer, Redacted, Scope } from "effect"
import fc from "fast-check"
import type { MqttClient } from "mqtt"
import { execFile } from "node:child_process"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { promisify } from "node:util"
import { WebSocket } from "ws"
import * as Broker from "../../../src/Bus/Broker.js"
import { resolve } from "../../../src/Bus/Broker/Limits.js"
import * as NodeSocket from "../../../src/Bus/Mqtt/Socket/NodeSocket.js"
import { eventually, freePort } from "../../support/basics.js"
import { certificates } from "../../support/certificates.js"
import { lacks } from "../../support/tools.js"
import { onSockets } from "./scenario.js"
import { encode, listening, Raw } from "./support.js"

const run = promisify(execFile)

const failureOf = (options: Broker.Options) => Effect.flip(Effect.scoped(Layer.build(Broker.layer(options))))

const carries = async (from: MqttClient, to: MqttClient, payload = "hello") => {
  await to.subscribeAsync("a/+", { qos: 1 })
  const received = new Promise((resolve) => to.once("message", (_, bytes) => resolve(String(bytes))))
  await from.publishAsync("a/b", payload, { qos: 1 })
  expect(await received === payload).toBe(true)
}

describe("the layer", () => {
  onSockets("joins its listeners into one bus", async ({ mqttJs, url, urls }) => {
    expect(urls).toEqual([url, expect.stringMatching(/^ws:\/\/127\.0\.0\.1:[1-9]\d+$/)])
    expect(url).toMatch(/^mqtt:\/\/127\.0\.0\.1:[1-9]\d+$/)
    const [tcp, ws] = [await mqttJs(), await mqttJs({ path: "/any/path" }, 1)]
    await carries(tcp, ws)
    await carries(ws, tcp, "x".repeat(3_000_000))
  }, { listeners: [{}, { protocol: "ws" }] })

  it.scopedLive("fails on a port that is in use, and frees those it had opened", () =>
    Effect.gen(function* () {
      const [taken, free] = [(yield* listening()).ports[0]!, yield* freePort]
      expect(yield* failureOf({ listeners: [{ port: free }, { port: taken }] })).toMatchObject({
        _tag: "ListenError",
        code: "EADDRINUSE",
        message: `The broker cannot listen on mqtt://127.0.0.1:${taken}: the address is in use`
      })
      yield* listening([{ port: free }])
    }))

  const password = Redacted.make("secret")
  it.live.each<[Broker.Options, string]>([
    [{ listeners: [] }, "it has no listener"],
    [{ listeners: [{ port: 70_000 }] }, "65536"],
    [{ listeners: [{ port: 0, host: "" }] }, "the host is empty"],
    [{ listeners: [{ port: 0, tls: { cert: "no", key: password } }] }, "certificate, key or authority is not usable"],
    [{ listeners: [{ port: 0, tls: { cert: "", key: password } }] }, "certificate or key is empty"],
    [{ listeners: [{ port: 0, users: { u: { password, read: ["a#"] } } }] }, `"a#" of user "u" has a misplaced wildcard`],
    [{ listeners: [{ port: 0, protocol: "ws", origins: ["example.com"] }] }, `the origin "example.com" must be`],
    [{ listeners: [{ port: 0 }], limits: { maxConnections: 0 } }, "limits.maxConnections must be a whole number"],
    [{ listeners: [{ port: 0 }], limits: { orphanTimeout: Infinity } }, "limits.orphanTimeout must be a duration"]
  ])("names what is wrong with its options (%#)", ([options, text]) =>
    Effect.map(failureOf(options), ({ message }) => expect(message).toContain(text)))

  const unusable = { users: { u: { password, read: [""] } } }
  it.live.each<[Broker.Listener, string]>([
    [{}, "mqtt://127.0.0.1:1883"],
    [{ tls: { cert: "", key: password } }, "mqtts://127.0.0.1:8883"],
    [{ protocol: "ws" }, "ws://127.0.0.1:8083"],
    [{ protocol: "ws", tls: { cert: "", key: password } }, "wss://127.0.0.1:8084"]
  ])("has a default address for each protocol, which a failure before it binds shows (%#)", ([listener, url]) =>
    Effect.map(failureOf({ listeners: [{ ...listener, ...unusable }] }), (error) =>
      expect(error).toMatchObject({ code: "EINVAL", message: expect.stringContaining(`listen on ${url}:`) })))

  it("has the limits that its manual gives", () => {
    const manual = readFileSync(new URL("../../../docs/broker.md", import.meta.url), "utf8")
    const units = { MiB: 2 ** 20, GiB: 2 ** 30, s: 1000 }
    const stated = [...manual.matchAll(/^\| `(max\w+|\w+Timeout)` \| ([\d,]*\d)(?: (MiB|GiB|s)\b)?/gm)]
      .map(([, name, digits, unit]) => [name, Number(digits.replaceAll(",", "")) * (units[unit] ?? 1)])
    expect(Object.fromEntries(stated)).toEqual(resolve())
  })

  it.scopedLive("says 0x8B as it closes, and publishes no will", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const broker = yield* Scope.extend(listening([{ protocol: "ws" }]), scope)
      const clients = yield* Effect.promise(() => Promise.all([1, 2].map(async () => {
        const webSocket = new WebSocket(broker.url, "mqtt")
        await once(webSocket, "open")
        const client = await new Raw(NodeSocket.fromWebSocket(webSocket)).connect({ will: { topic: "w", payload: "x" } })
        await client.subscribe("w")
        return client
      })))
      yield* Scope.close(scope, Exit.void)
      for (const client of clients) {
        expect(yield* Effect.promise(() => client.expelled())).toBe(0x8b)
        yield* Effect.promise(() => expect(client.next("publish")).rejects.toThrow("closed before"))
      }
    }))

  it("loads the engine only when built, and lets the process exit though clients never hang up", async () => {
    const script = `
      import * as Effect from "effect/Effect"
      import { once } from "node:events"
      import { createRequire } from "node:module"
      import { connect } from "node:net"
      import * as Broker from "./src/Bus/Broker.ts"
      const loaded = () => ["mqtt-packet", "ws"].filter((name) =>
        Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes("/node_modules/" + name + "/")))
      console.log(loaded().join())
      await Effect.runPromise(Effect.flatMap(Broker.Broker, ({ urls }) => Effect.promise(async () => {
        const [mqtt, ws] = urls.map((url) => connect({ host: "127.0.0.1", port: new URL(url).port, allowHalfOpen: true }))
        await once(ws, "connect")
        mqtt.write(Buffer.from("${encode({ cmd: "connect", protocolVersion: 5, clientId: "a", keepalive: 600 }).toString("hex")}", "hex"))
        await once(mqtt, "data")
        for (const socket of [mqtt, ws]) socket.on("error", () => {}).unref()
      })).pipe(Effect.provide(Broker.layer({
        listeners: [{ port: 0 }, { port: 0, protocol: "ws" }],
        limits: { connectTimeout: "1 hour" }
      }))))
      console.log(loaded().join())`
    const { stdout } = await run(process.execPath, ["--import", "tsx", "--input-type=module", "-e", script], { timeout: 50_000 })
    expect(stdout).toBe("\nmqtt-packet,ws\n")
  })
})

describe("WebSocket", () => {
  const status = (url: string, origin?: string, protocols = ["mqtt"]) =>
    new Promise((resolve) => {
      const webSocket = new WebSocket(url, protocols, origin === undefined ? {} : { origin })
      webSocket.on("error", ({ message }) => resolve(Number(message.slice(-3)))).on("open", () => {
        resolve(`${webSocket.protocol}${webSocket.extensions}`)
        webSocket.terminate()
      })
    })

  onSockets("a page of another origin gets in only with users or by the list", async ({ urls }) => {
    const origins = [undefined, "http://localhost:5173", "https://example.com", "http://localhost.example.com", "null"]
    const results = await Promise.all(urls.map((url) => Promise.all(origins.map((origin) => status(url, origin)))))
    expect(results).toEqual([
      ["mqtt", "mqtt", 403, 403, 403],
      ["mqtt", "mqtt", "mqtt", "mqtt", "mqtt"],
      ["mqtt", 403, "mqtt", 403, 403],
      ["mqtt", "mqtt", "mqtt", "mqtt", "mqtt"]
    ])
  }, {
    listeners: [{}, { users: {} }, { users: {}, origins: ["https://Example.com:443/"] }, { origins: ["*"] }]
      .map((listener) => ({ protocol: "ws", ...listener }))
  })

  onSockets("it takes only the subprotocol mqtt, and explains itself to plain HTTP", async ({ url }) => {
    expect([await status(url, undefined, []), await status(url, undefined, ["chat", "mqtt"])]).toEqual([400, "mqtt"])
    expect((await fetch(url.replace("ws:", "http:"))).status).toBe(426)
  }, { listeners: [{ protocol: "ws" }] })

  onSockets("text, a frame over the bound, and a large frame before CONNECT each end the connection", async ({ url }) => {
    const open = async () => {
      const webSocket = new WebSocket(url, "mqtt")
      await once(webSocket, "open")
      return { webSocket, raw: new Raw(NodeSocket.fromWebSocket(webSocket)) }
    }
    const [text, large, stranger] = [await open(), await open(), await open()]
    for (const { raw } of [text, large]) await raw.connect()
    text.webSocket.ping()
    await once(text.webSocket, "pong")
    text.webSocket.send("hello")
    large.webSocket.send(Buffer.alloc(3_000_000), { fin: false })
    stranger.webSocket.send(Buffer.alloc(200_000), { fin: false })
    await Promise.all([text.raw.closed, large.raw.closed, stranger.raw.closed])
  }, { listeners: [{ protocol: "ws" }], limits: { maxPacketSize: 1000, connectTimeout: "1 hour" } })
})

describe.skipIf(lacks("openssl"))("TLS", () => {
  it.scopedLive.each(["mqtt", "ws"] as const)("carries %s, and with a ca demands a certificate that it signed", (protocol) =>
    Effect.gen(function* () {
      const [{ ca, client, server }, foreign] = [yield* certificates, yield* certificates]
      const tls = { cert: server.cert.pem, key: Redacted.make(server.key.pem) }
      const { mqttJs, urls } = yield* listening([{ protocol, tls }, { protocol, tls: { ...tls, ca: ca.pem } }])
      expect(urls[0]).toMatch(`${protocol}s://127.0.0.1:`)
      const showing = ({ cert, key }: typeof client) => ({ ca: ca.pem, cert: cert.pem, key: key.pem })
      yield* Effect.promise(async () => {
        await expect(mqttJs({ ca: ca.pem }, 1)).rejects.toThrow()
        await expect(mqttJs(showing(foreign.client), 1)).rejects.toThrow()
        await carries(await mqttJs({ ca: ca.pem }), await mqttJs(showing(client), 1))
      })
      for (const bad of [{ key: Redacted.make(client.key.pem) }, { ca: "not a certificate" }]) {
        const { message } = yield* failureOf({ listeners: [{ port: 0, protocol, tls: { ...tls, ...bad } }] })
        expect(message).toContain("is not usable")
      }
    }))

  it.scopedLive("the connect timeout ends a stalled handshake of any kind, and spares those that finished", () =>
    Effect.gen(function* () {
      const { ca, server } = yield* certificates
      const tls = { cert: server.cert.pem, key: Redacted.make(server.key.pem) }
      const listeners: Array<Broker.Listener> = [{}, { tls }, { protocol: "ws" }, { protocol: "ws", tls }]
      const { mqttJs, open } = yield* listening(listeners, { connectTimeout: "1 second" })
      const connectTo = (index: number) => eventually(Effect.promise(() => mqttJs({ ca: ca.pem }, index)))
      const clients = yield* Effect.forEach(listeners, (_, index) => connectTo(index))
      yield* Effect.promise(async () => {
        await Promise.all(listeners.map((_, index) => open(index).closed))
        for (const client of clients) await carries(client, client)
      })
    }))
})

describe("bad clients", () => {
  onSockets("MQTT 3.1 and 3.1.1 are refused in their own terms", async ({ logs, mqttJs }) => {
    await expect(mqttJs({ protocolVersion: 4 })).rejects.toThrow("Unacceptable protocol version")
    await expect(mqttJs({ protocolVersion: 3, protocolId: "MQIsdp" })).rejects.toThrow("Unacceptable protocol version")
    expect(logs.join()).toContain("only MQTT 5")
  })

  onSockets("a slow reader is cut, and the others get everything", async ({ connect, logs }) => {
    const [slow, reader, client] = [await connect(), await connect(), await connect()]
    for (const each of [slow, reader]) await each.subscribe("a", { qos: 0 })
    slow.stream.pause()
    for (let round = 0; round < 2000 && !logs.join().includes("reads too slowly"); round++) {
      await client.publish("a", Buffer.alloc(100_000))
      expect((await reader.next("publish")).payload.length).toBe(100_000)
    }
    expect(logs.filter((line) => line.includes("reads too slowly"))).toHaveLength(1)
    slow.stream.resume()
    await Promise.all([slow.closed, reader.ping()])
  }, { limits: { maxQueuedBytes: 1_000_000 } })

  onSockets("a reader that pauses within its bounds loses nothing", async ({ connect }) => {
    const [reader, client] = [await connect(), await connect()]
    await reader.subscribe("plain", { qos: 0 })
    await reader.subscribe("$share/g/shared")
    reader.stream.pause()
    const payloads = Array.from({ length: 200 }, (_, index) => `${index}`.padEnd(index % 2 === 0 ? 50_000 : 100_000))
    for (const topic of ["plain", "shared"]) await client.publishAll(topic, payloads)
    reader.stream.resume()
    const received = []
    while (received.length < 400) received.push(Number(String((await reader.next("publish")).payload)))
    expect(received).toEqual([...payloads, ...payloads].map(Number))
  })

  onSockets("one that never reads its replies is cut", async ({ connect, logs }) => {
    const client = await connect()
    client.stream.pause()
    const publishes = Buffer.concat(Array(50_000).fill(Buffer.of(0x32, 6, 0, 1, 0x61, 0, 1, 0)))
    for (let round = 0; round < 400 && !logs.join().includes("reads too slowly"); round++) {
      await new Promise((written) => client.stream.write(publishes, () => setImmediate(written)))
    }
    expect(logs.join()).toContain("reads too slowly")
  })

  onSockets("random, damaged and truncated bytes cost only their own connection", async ({ connect, logs, open }) => {
    const userProperties = { a: "b" }
    const properties = { messageExpiryInterval: 9, responseTopic: "r", correlationData: Buffer.of(1), userProperties }
    const conversation = Buffer.concat([
      encode({
        cmd: "connect",
        protocolVersion: 5,
        clientId: "fuzz",
        username: "u",
        password: Buffer.from("p"),
        will: { topic: "f/w", payload: "x", qos: 1, properties },
        properties: { receiveMaximum: 2, maximumPacketSize: 200, userProperties }
      }),
      encode({
        cmd: "subscribe",
        messageId: 1,
        subscriptions: [{ topic: "f/#", qos: 1 }, { topic: "$share/g/f/+", qos: 1 }],
        properties: { subscriptionIdentifier: 1, userProperties }
      }),
      encode({ cmd: "publish", topic: "f/a", payload: "x", qos: 1, messageId: 2, dup: false, retain: true, properties }),
      encode({ cmd: "puback", messageId: 1, reasonCode: 0 }),
      encode({ cmd: "unsubscribe", messageId: 3, unsubscriptions: ["$share/g/f/+"], properties: { userProperties } }),
      encode({ cmd: "disconnect", reasonCode: 4, properties: { reasonString: "bye" } })
    ])
    const place = fc.noBias(fc.nat(conversation.length - 1))
    const noise = fc.uint8Array({ minLength: 1, maxLength: 100 })
    const streams = fc.oneof(
      noise,
      place.map((end) => conversation.subarray(0, end)),
      fc.tuple(place, noise).map(([end, bytes]) => Buffer.concat([conversation.subarray(0, end), bytes])),
      {
        weight: 6,
        arbitrary: fc.array(fc.tuple(place, fc.nat(255)), { minLength: 1, maxLength: 3 })
          .map((changes) => changes.reduce((all, [at, byte]) => all.fill(byte, at, at + 1), Buffer.from(conversation)))
      }
    )

    const bystander = await connect()
    await bystander.subscribe("#", { qos: 0 })
    for (const [index, bytes] of fc.sample(streams, { seed: 6, numRuns: 1000 }).entries()) {
      const client = open()
      client.stream.end(bytes)
      await client.closed
      await bystander.publish("alive", `${index}`)
      expect(await bystander.takeTexts()).toContain(`${index}`)
    }
    expect(logs.filter((line) => line.startsWith("ERROR"))).toEqual([])
  })
})

describe.skipIf(lacks("mosquitto_rr"))("Mosquitto's clients", () => {
  const at = (port: number, line: string) => `-h 127.0.0.1 -p ${port} ${line}`.split(" ")

  onSockets("mosquitto_pub retains a message that mosquitto_sub reads, and 3.1.1 is refused", async ({ ports: [port] }) => {
    await run("mosquitto_pub", at(port!, "-V 5 -q 1 -r -t a/b -m hello -D publish user-property k v"))
    expect((await run("mosquitto_sub", at(port!, "-V 5 -q 2 -t a/# -C 1 -W 40 -F %t,%p,%P,%q"))).stdout).toBe("a/b,hello,k:v,1\n")
    await expect(run("mosquitto_pub", at(port!, "-V 311 -t a -m x"))).rejects.toThrow(/unacceptable protocol version/i)
  })

  onSockets("mosquitto_rr calls a member of a shared group", async ({ mqttJs, ports: [port] }) => {
    const worker = await mqttJs()
    await worker.subscribeAsync("$share/BKPR/req/echo", { qos: 1 })
    worker.on("message", (_, payload, { properties }) => worker.publish(properties!.responseTopic!, `${payload}!`))
    expect((await run("mosquitto_rr", at(port!, "-i me -q 1 -t req/echo -e priv/me -m hello -W 40"))).stdout).toBe("hello!\n")
  })
})
