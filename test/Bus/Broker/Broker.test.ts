import { expect } from "vitest"
import { onSockets } from "./scenario.js"

for (const protocol of ["mqtt", "ws"] as const) {
  onSockets(`MQTT.js publishes and subscribes over ${protocol}`, async ({ mqttJs }) => {
    const client = await mqttJs()
    await client.subscribeAsync("a/+", { qos: 1 })
    const received = new Promise((resolve) => client.once("message", (_, payload) => resolve(String(payload))))
    await client.publishAsync("a/b", "hello", { qos: 1 })
    expect(await received).toBe("hello")
  }, { listeners: [{ protocol }] })
}
