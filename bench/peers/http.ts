// A caller on Node's HTTP client, for our gateway ("jsonrpc") and for moleculer-web ("rest").
import { Agent, request } from "node:http"
import { text } from "node:stream/consumers"
import { drive, obey } from "../workload.js"

const [style, url] = process.argv.slice(2)
const agent = new Agent({ keepAlive: true })

const post = <Reply>(to: string, body: unknown): Promise<Reply> =>
  new Promise((resolve, reject) =>
    request(to, { method: "POST", agent, headers: { "content-type": "application/json" } }, (response) =>
      text(response).then(JSON.parse).then(resolve, reject)).on("error", reject).end(JSON.stringify(body))
  )

const call = async <Result>(method: string, params: unknown): Promise<Result> =>
  style === "rest"
    ? post<Result>(`${url}/bench/${method}`, params)
    : (await post<{ result: Result }>(url!, { jsonrpc: "2.0", method: `bench.${method}`, params, id: 1 })).result

obey(drive({ place: (order) => call("place", order), echo: (item) => call("echo", item) }))
