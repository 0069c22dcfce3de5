/** The entry point of a process that only loads a worker's module, and says how that went. */
import * as Effect from "effect/Effect"
import * as Module from "./Module.js"
import { explain } from "./Program.js"

process.once("disconnect", () => process.exit())
process.once("message", (wanted: Module.Wanted) =>
  Effect.runFork(Module.load(wanted)).addObserver((exit) =>
    process.send!(exit._tag === "Success" ? { bkpr: "ready" } : { bkpr: "failed", error: explain(exit.cause) })))
