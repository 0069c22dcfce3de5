/** Fails the run unless the tests get the lowest `effect` of the peer range. */
import { getCurrentVersion } from "effect/ModuleVersion"
import { expect } from "vitest"
import manifest from "../../package.json" with { type: "json" }

expect(`^${getCurrentVersion()}`, "update effect-lowest in package.json").toBe(manifest.peerDependencies.effect)
