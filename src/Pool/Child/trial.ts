/** The entry point of a process that only loads a worker's module, and says how that went. */
import * as Effect from "effect/Effect"
import { receive, report } from "./Channel.js"
import * as Module from "./Module.js"
import { explain } from "./Program.js"
import * as Protocol from "./Protocol.js"

process.once("disconnect", () => process.exit())
receive(Protocol.isWanted, (wanted) =>
  Effect.runFork(Module.load(wanted)).addObserver((exit) =>
    report(exit._tag === "Success" ? { bkpr: "ready" } : { bkpr: "failed", error: explain(exit.cause) })))
