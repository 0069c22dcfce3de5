/** The broker's log: throttled by kind of event, and with client ids shortened. */
import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import { LogThrottle } from "../internal/LogThrottle.js"
import { quote } from "../internal/SafeText.js"
import type { Timers } from "../internal/Timers.js"
import type { Principal } from "./TopicAcl.js"

/** Each kind is rate-limited apart, so that a flood of one does not hide another. */
export type LogKind =
  | "refused connections"
  | "closed connections"
  | "slow readers"
  | "refused subscriptions"
  | "refused messages"
  | "dropped messages"
  | "lost requests"
  | "internal errors"

const LINES = 5
const PERIOD = 10_000

/** A client id can be a session's secret. */
const abridge = (clientId: string): string => `${clientId.slice(0, Math.min(4, clientId.length >> 1))}…`

/** `quote` for a topic or a filter, which may hold the id of its owner or of the client that uses it. */
export const quoteTopic = (topic: string, user?: Principal): string => {
  const levels = topic.split("/").map((level, index, all) =>
    level === user?.clientId || (all[index - 1] === "priv" && level !== "+" && level !== "#") ? abridge(level) : level
  ).join("/")
  // A short id occurs inside other words by chance, and is no secret.
  const id = user?.clientId ?? ""
  return quote(id.length < 8 ? levels : levels.replaceAll(id, () => abridge(id)))
}

export const describeClient = ({ account, clientId, username = "" }: Principal): string =>
  `client ${quote(abridge(clientId))}${account === undefined ? "" : ` of user ${quote(username)}`}`

export class BrokerLog {
  private readonly throttle: LogThrottle

  constructor(private readonly runtime: Runtime.Runtime<never>, timers: Timers) {
    this.throttle = new LogThrottle(PERIOD, timers, {
      timers,
      lines: LINES,
      report: (leftOut) =>
        this.run(Effect.forEach(leftOut, ([kind, count]) =>
          Effect.logWarning(`Broker: ${count} more lines on ${kind} were left out`)))
    })
  }

  debug(text: string): void {
    this.run(Effect.logDebug(`Broker: ${text}`))
  }

  /** `text` is called only where the throttle allows a line. */
  warn(kind: LogKind, text: () => string): void {
    const log = kind === "internal errors" ? Effect.logError : Effect.logWarning
    if (this.throttle.allows(kind)) this.run(log(`Broker: ${text()}`))
  }

  /** Reports how many lines the current period has left out. */
  flush(): void {
    this.throttle.endPeriod()
  }

  private run(log: Effect.Effect<unknown>): void {
    Runtime.runFork(this.runtime, log)
  }
}
