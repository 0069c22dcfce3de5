import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bus, Method, Service, Worker } from "../../src/index.js"
import { PING } from "../../src/Rpc/Transport/Bus/WireProtocol.js"
import { on, rawCall, serve } from "../support/buses.js"

it.live("a worker answers a ping on its control topic with an empty message", () =>
  on(Bus.layerMemory, function* () {
    yield* serve(Worker.layer(Service.make("quiet", { wait: Method.call() }), { wait: () => Effect.never }))
    expect((yield* rawCall("_bkpr.control.quiet", PING)).text).toBe("")
  }))
