/** The entry point of a worker process. Pools of every release start it by this path. */
import { fastImport } from "./FastImport.js"

await fastImport(import.meta.resolve("./WorkerMain.js"))
