// Moleculer with its defaults, which validate params. The URL picks the transporter: MQTT or NATS.
import { type Context, ServiceBroker } from "moleculer"
import { drive, type Item, type Load, obey } from "../workload.js"

const [role, url] = process.argv.slice(2)
const broker = new ServiceBroker({ transporter: url, nodeID: `${role}-${process.pid}`, logger: false })

if (role === "worker") {
  broker.createService({
    name: "bench",
    actions: {
      echo: {
        params: { id: "number", name: "string", tags: "string[]", text: "string" },
        handler: (context: Context<Item>) => context.params
      }
    }
  })
  await broker.start()
  obey()
} else {
  await broker.start()
  await broker.waitForServices("bench", 30_000, 20)
  obey((load: Load) => drive((item) => broker.call("bench.echo", item), load))
}
