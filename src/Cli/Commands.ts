import { broker } from "./Commands/Broker.js"
import { check } from "./Commands/Check.js"
import { config } from "./Commands/Config.js"
import { reload } from "./Commands/Reload.js"
import { restart } from "./Commands/Restart.js"
import { start } from "./Commands/Start.js"
import { stop } from "./Commands/Stop.js"

/**
 * Every command, in the order of `bkpr --help`. All of these files load at each start, so a command declares its
 * flags and imports the rest inside its handler.
 */
export const commands = [
  start,
  stop,
  restart,
  reload,
  check,
  config,
  broker
] as const
