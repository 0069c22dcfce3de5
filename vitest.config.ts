import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

export default defineConfig({
  // Examples import the package by name, and must get the same classes as the tests do.
  resolve: {
    alias: [{ find: /^effect-beekeeper$/, replacement: fileURLToPath(new URL("src/index.ts", import.meta.url)) }]
  },
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: ["test/support/globalSetup.ts"],
    setupFiles: ["test/support/setup.ts"],
    // Tests wait on conditions, so these bounds are reached only by a failure.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    // Most tests wait on other processes, so even a small machine can run a few files at once.
    minWorkers: 1,
    maxWorkers: 3
  }
})
