#!/usr/bin/env node
/** The executable `bkpr`. */
import { main } from "./Cli/Main.js"

main(process.argv.slice(2))
