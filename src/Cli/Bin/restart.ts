#!/usr/bin/env node
/** The executable `bkpr-restart`, Perl's name for `bkpr restart-workers`. */
import { main } from "../Main.js"

main(["restart-workers", ...process.argv.slice(2)])
