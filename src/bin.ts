#!/usr/bin/env node
import { main } from "./Cli/Main.js"

main(process.argv.slice(2))
