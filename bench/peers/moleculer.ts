// Moleculer with its defaults, which validate params. The URL picks the transporter: MQTT or NATS.
import { type Context, ServiceBroker } from "moleculer"
import { drive, type Item, obey, type Order, place, SKU } from "../workload.js"

const [role, url, port] = process.argv.slice(2)
const broker = new ServiceBroker({ transporter: url, nodeID: `${role}-${process.pid}`, logger: false })

if (role === "worker") {
  broker.createService({
    name: "bench",
    actions: {
      place: {
        params: {
          id: "string",
          placed: { type: "date", convert: true },
          email: { type: "string", empty: false },
          labels: { type: "record", value: "string" },
          lines: {
            type: "array",
            items: {
              type: "object",
              props: {
                sku: { type: "string", pattern: SKU },
                quantity: { type: "number", integer: true, min: 1, max: 99 },
                cents: { type: "number", integer: true, min: 0 }
              }
            }
          }
        },
        handler: async (context: Context<Order>) => await place(context.params)
      },
      echo: {
        params: { id: "number", name: "string", tags: "string[]", text: "string" },
        handler: (context: Context<Item>) => context.params
      }
    }
  })
  await broker.start()
  obey()
} else if (role === "gateway") {
  const { default: Web } = await import("moleculer-web")
  const routes = [{ path: "/", whitelist: ["bench.*"], bodyParsers: { json: true } }]
  broker.createService({ name: "api", mixins: [Web], settings: { ip: "127.0.0.1", port: Number(port), routes } })
  await broker.start()
  await broker.waitForServices("bench", 30_000, 20)
  obey()
} else {
  await broker.start()
  await broker.waitForServices("bench", 30_000, 20)
  obey(drive({ place: (order) => broker.call("bench.place", order), echo: (item) => broker.call("bench.echo", item) }))
}
