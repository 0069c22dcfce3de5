import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import { quote } from "../internal/SafeText.js"
import type { Timers } from "../internal/Timers.js"
import type { Principal } from "./TopicAcl.js"

/** Each kind is rate-limited apart, so that a flood of one does not hide another. */
export type Kind =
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

/** The broker's way to Effect's logger. */
export class BrokerLog {
  private readonly counts: Map<Kind, number> = new Map()

  constructor(private readonly runtime: Runtime.Runtime<never>, private readonly timers: Timers) {}

  debug(text: string): void {
    this.run(Effect.logDebug(`Broker: ${text}`))
  }

  /** `text` is made only for the few events of a period that get a line. */
  warn(kind: Kind, text: () => string): void {
    const count = (this.counts.get(kind) ?? 0) + 1
    this.counts.set(kind, count)
    if (count === 1) this.timers.after(PERIOD, () => this.summarize(kind))
    const log = kind === "internal errors" ? Effect.logError : Effect.logWarning
    if (count <= LINES) this.run(log(`Broker: ${text()}`))
  }

  /** Reports what the current periods have left out. */
  flush(): void {
    for (const kind of this.counts.keys()) this.summarize(kind)
  }

  private summarize(kind: Kind): void {
    const unlogged = (this.counts.get(kind) ?? 0) - LINES
    this.counts.delete(kind)
    if (unlogged > 0) this.run(Effect.logWarning(`Broker: ${unlogged} more lines on ${kind} were left out`))
  }

  private run(log: Effect.Effect<void>): void {
    Runtime.runFork(this.runtime, log)
  }
}
