#!/usr/bin/env node
import { main } from "../Main.js"

main(["log", ...process.argv.slice(2)])
