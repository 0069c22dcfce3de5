#!/usr/bin/env node
import { main } from "../Main.js"

main(["top", ...process.argv.slice(2)])
