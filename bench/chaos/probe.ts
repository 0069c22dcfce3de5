// Loaded into each process of the soak. Twice a minute it notes how much memory a full collection leaves in use.
import { writeFileSync } from "node:fs"
import { join } from "node:path"

setInterval(() => {
  // Buffers that the first collection frees are counted off only in the second.
  globalThis.gc!()
  globalThis.gc!()
  const { external, heapUsed } = process.memoryUsage()
  writeFileSync(join(process.env.SOAK_DIR!, `${process.pid}`), `${(heapUsed + external) / 2 ** 20}`)
}, 29_000).unref()
