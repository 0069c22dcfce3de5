import { config } from "./Commands/Config.js"

/**
 * Every command, in the order of `bkpr --help`. All of these files load at each start, so a command declares its
 * flags and imports the rest inside its handler.
 */
export const commands = [
  config
] as const
