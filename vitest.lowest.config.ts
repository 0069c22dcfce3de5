// The tests that rest on Effect's private parts or on its parser's details, on the lowest version that we allow.
import { defineConfig } from "vitest/config"

export default defineConfig({
  resolve: { alias: [{ find: /^effect(?=\/|$)/, replacement: "effect-lowest" }] },
  test: {
    include: ["test/Rpc/{EffectInternals,FastCodec}.test.ts", "test/Worker/{Context,Dispatcher}.test.ts"],
    setupFiles: ["test/support/setup.ts", "test/support/lowestEffect.ts"],
    // So that these get the alias too.
    server: { deps: { inline: [/@effect\//] } },
    isolate: false,
    fileParallelism: false,
    testTimeout: 180_000
  }
})
