import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import fc from "fast-check"
import { createHash } from "node:crypto"
import { once } from "node:events"
import * as Net from "node:net"
import * as Tls from "node:tls"
import { fromStream } from "../../../src/Bus/Mqtt/Socket/NodeSocket.js"
import { WriteBatcher } from "../../../src/Bus/Mqtt/Socket/WriteBatcher.js"
import { certificates } from "../../support/certificates.js"
import { lacks } from "../../support/tools.js"

/** Packets of many sizes, to a reader that starts only when the sender's buffers have backed up. */
const sendAll = async (server: Net.Server, event: string, connect: (port: number) => Net.Socket) => {
  await once(server.listen(0, "127.0.0.1"), "listening")
  const reader = connect((server.address() as Net.AddressInfo).port)
  const [stream] = await once(server, event)
  const batch = new WriteBatcher(fromStream(stream), () => {})
  const [sent, received] = [createHash("sha256"), createHash("sha256")]
  const sizes = fc.sample(fc.oneof(fc.integer({ min: 1, max: 300 }), fc.integer({ min: 1, max: 80_000 })), {
    seed: 1,
    numRuns: 500
  })
  for (let index = 0; !batch.isCongested; index++) {
    const packet = Buffer.alloc(sizes[index % sizes.length]!, index)
    sent.update(packet)
    if (index % 2) batch.push(packet)
    else batch.reserve(packet.length).raw(packet, packet.length)
    if (index % 50 === 0) await new Promise(setImmediate)
  }
  batch.flush()
  stream.end()
  for await (const chunk of reader) received.update(chunk)
  server.close()
  expect(received.digest("hex")).toBe(sent.digest("hex"))
}

it("a batch overwrites no buffer that TCP has yet to send", () =>
  sendAll(Net.createServer(), "connection", (port) => Net.connect(port, "127.0.0.1")))

it.scopedLive.skipIf(lacks("openssl"))("a batch overwrites no buffer that TLS has yet to send", () =>
  Effect.flatMap(certificates, ({ ca, server }) =>
    Effect.promise(() =>
      sendAll(
        Tls.createServer({ cert: server.cert.pem, key: server.key.pem }),
        "secureConnection",
        (port) => Tls.connect({ host: "127.0.0.1", port, ca: ca.pem })
      )
    )))

it("a socket that has backed up holds no more memory than its bytes", () => {
  const kept: Array<Uint8Array> = []
  const batchOn = (write, buffered) => new WriteBatcher({ write, buffered, defer: () => {} } as never, () => {})
  const [quick, stalled] = [batchOn(() => true, () => 0), batchOn((bytes) => !kept.push(bytes), () => 1)]
  for (let round = 0; round < 100; round++) {
    for (const [batch, size] of [[quick, 60_000], [stalled, 10]] as const) {
      batch.push(new Uint8Array(size))
      batch.flush()
    }
  }
  expect(kept.map(({ buffer }) => buffer.byteLength)).toEqual(Array(100).fill(10))
})
