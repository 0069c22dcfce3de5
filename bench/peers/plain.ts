// The baseline: our wire protocol on MQTT.js as it comes, with no schemas, authorization, deadlines or metrics.
import mqtt from "mqtt"
import type { Socket } from "node:net"
import { drive, obey, place } from "../workload.js"

const [role, url] = process.argv.slice(2)
const client = await mqtt.connectAsync(url!, { protocolVersion: 5 })
const socket = client.stream as Socket
socket.setNoDelay(true)

const TOPIC = "req/backend/plain"

if (role === "worker") {
  client.on("message", async (_topic, payload, { properties }) => {
    const { id, method, params } = JSON.parse(String(payload))
    const result = method === "plain.echo" ? params : await place({ ...params, placed: new Date(params.placed) })
    client.publish(properties!.responseTopic!, JSON.stringify({ jsonrpc: "2.0", id, result }))
  })
  await client.subscribeAsync(`$share/BKPR/${TOPIC}`, { qos: 1 })
  obey()
} else {
  const responseTopic = `priv/${client.options.clientId}`
  const pending = new Map<number, (result: never) => void>()
  let lastId = 0
  client.on("message", (_topic, payload) => {
    const { id, result } = JSON.parse(String(payload))
    pending.get(id)?.(result as never)
    pending.delete(id)
  })
  await client.subscribeAsync(responseTopic)
  const call = (method: string) => (params: unknown): Promise<never> =>
    new Promise((resolve) => {
      pending.set(++lastId, resolve)
      const request = JSON.stringify({ jsonrpc: "2.0", method, params, id: lastId })
      client.publish(TOPIC, request, { qos: 1, properties: { responseTopic } })
    })
  obey(drive({ place: call("plain.place"), echo: call("plain.echo") }))
}
