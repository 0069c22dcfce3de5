#!/usr/bin/env node
import { main } from "../Main.js"

main(["restart-workers", ...process.argv.slice(2)])
