/** A process that only loads a worker's module, and reports whether that worked. */
import * as Effect from "effect/Effect"
import { receive, report } from "./IpcChannel.js"
import * as IpcProtocol from "./IpcProtocol.js"
import * as ModuleLoader from "./ModuleLoader.js"
import { explain } from "./WorkerProgram.js"

process.once("disconnect", () => process.exit())
receive(IpcProtocol.isModuleRequest, (request) =>
  Effect.runFork(ModuleLoader.load(request)).addObserver((exit) =>
    report(exit._tag === "Success" ? { bkpr: "ready" } : { bkpr: "failed", error: explain(exit.cause) })))
