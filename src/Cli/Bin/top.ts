#!/usr/bin/env node
/** The executable `bkpr-top`, Perl's name for `bkpr top`. */
import { main } from "../Main.js"

main(["top", ...process.argv.slice(2)])
