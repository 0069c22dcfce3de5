#!/usr/bin/env node
/** The executable `bkpr-log`, Perl's name for `bkpr log`. */
import { main } from "../Main.js"

main(["log", ...process.argv.slice(2)])
