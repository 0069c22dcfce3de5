/** Every command, in the order of `bkpr --help`. Commands/ declares each one, and Implementations/ carries it out. */
import { broker } from "./Commands/Broker.js"
import { call } from "./Commands/Call.js"
import { check } from "./Commands/Check.js"
import { config } from "./Commands/Config.js"
import { dashboard } from "./Commands/Dashboard.js"
import { doctor } from "./Commands/Doctor.js"
import { fire } from "./Commands/Fire.js"
import { init } from "./Commands/Init.js"
import { listen } from "./Commands/Listen.js"
import { log } from "./Commands/Log.js"
import { notify } from "./Commands/Notify.js"
import { openRpc } from "./Commands/OpenRpc.js"
import { reload } from "./Commands/Reload.js"
import { restart } from "./Commands/Restart.js"
import { restartWorkers } from "./Commands/RestartWorkers.js"
import { services } from "./Commands/Services.js"
import { start } from "./Commands/Start.js"
import { stop } from "./Commands/Stop.js"
import { top } from "./Commands/Top.js"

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
