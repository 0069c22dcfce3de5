/** The entry point of a process that only loads a worker's module. Every release's `bkpr` starts it by this path. */
import { fastImport } from "./FastImport.js"

await fastImport(import.meta.resolve("./TrialMain.js"))
