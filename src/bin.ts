#!/usr/bin/env node
/** The executable `bkpr`. */
import { existsSync, readFileSync } from "node:fs"

const args = process.argv.slice(2)

// The build saves this text, because @effect/cli takes several times as long to load as Node does to start.
const overview = new URL("Cli/overview.txt", import.meta.url)

if (args.length === 1 && args[0] === "--help" && existsSync(overview)) console.log(readFileSync(overview, "utf8"))
else void import("./Cli/Main.js").then(({ main }) => main(args))
