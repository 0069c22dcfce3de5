import { broker } from "./Commands/Broker.js"
import { call, fire, listen, notify, services } from "./Commands/Call.js"
import { check } from "./Commands/Check.js"
import { config } from "./Commands/Config.js"
import { dashboard } from "./Commands/Dashboard.js"
import { doctor } from "./Commands/Doctor.js"
import { init } from "./Commands/Init.js"
import { log } from "./Commands/Log.js"
import { openRpc } from "./Commands/OpenRpc.js"
import { reload } from "./Commands/Reload.js"
import { restart } from "./Commands/Restart.js"
import { restartWorkers } from "./Commands/RestartWorkers.js"
import { start } from "./Commands/Start.js"
import { stop } from "./Commands/Stop.js"
import { top } from "./Commands/Top.js"

/**
 * Every command, in the order of `bkpr --help`. All of these files load at each start, so a command declares its
 * flags and imports the rest inside its handler.
 */
export const commands = [
  init,
  start,
  stop,
  restart,
  reload,
  check,
  top,
  log,
  dashboard,
  restartWorkers,
  services,
  openRpc,
  call,
  fire,
  notify,
  listen,
  doctor,
  config,
  broker
] as const
