import { readFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"

/** A guess at how long a file runs. Vitest's own is the size alone, but a short test that starts processes is slow. */
const cost = ({ moduleId }: TestSpecification): number => {
  const text = readFileSync(moduleId, "utf8")
  return text.length * (/support\/(bkpr|compile|examples|pools)\.js/.test(text) ? 5 : 1)
}

/** So that the run does not end with one slow file and idle cores. */
class SlowestFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>): Promise<Array<TestSpecification>> {
    return files.toSorted((a, b) => cost(b) - cost(a))
  }
}

export default defineConfig({
  // Examples import the package by name, and must get the same classes as the tests do.
  resolve: {
    alias: [{ find: /^effect-beekeeper$/, replacement: fileURLToPath(new URL("src/index.ts", import.meta.url)) }]
  },
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: ["test/support/globalSetup.ts"],
    setupFiles: ["test/support/setup.ts"],
    // Loading Effect anew takes longer than most files run. setup.ts resets what one file could leave to the next.
    isolate: false,
    sequence: { sequencer: SlowestFirst },
    // Tests wait on conditions, so these bounds are reached only by a failure.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    // Most tests wait on other processes, so even a small machine can run a few files at once.
    maxWorkers: 3,
    // With fewer, vitest can end an idle process twice, and crash. For one file at a time: --no-file-parallelism.
    minWorkers: 3
  }
})
