/** Stores the last retained message of each topic. */
import type { Timer, Timers } from "../internal/Timers.js"
import type { ResolvedLimits } from "./Limits.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import { type Levels, TopicTrie } from "./TopicTrie.js"

interface Entry {
  readonly message: PublishedMessage
  readonly expiry: Timer | undefined
}

/** Roughly what a node of the trie takes. */
const LEVEL_COST = 256

const costOf = (message: PublishedMessage): number => message.cost + LEVEL_COST * message.levels.length

export class RetainedMessages {
  private readonly entries: TopicTrie<Entry> = new TopicTrie()
  private count: number = 0
  private bytes: number = 0

  constructor(private readonly limits: ResolvedLimits, private readonly timers: Timers) {}

  /** An empty payload deletes. Returns false, and changes nothing, where there is no room. */
  store(message: PublishedMessage): boolean {
    const { levels, timeLeft } = message
    if (message.payloadSize === 0 || timeLeft <= 0) {
      this.delete(levels)
      return true
    }
    const old = this.entries.get(levels)?.message
    if (old === undefined && this.count >= this.limits.maxRetainedMessages) return false
    const freed = old === undefined ? 0 : costOf(old)
    if (this.bytes - freed + costOf(message) > this.limits.maxRetainedBytes) return false
    this.delete(levels)
    message.detach()
    const expiry = timeLeft === Infinity ? undefined : this.timers.after(timeLeft, () => this.delete(levels))
    this.entries.set(levels, { message, expiry })
    this.count++
    this.bytes += costOf(message)
    return true
  }

  delete(topic: Levels): void {
    const entry = this.entries.get(topic)
    if (entry === undefined) return
    entry.expiry?.cancel()
    this.entries.delete(topic)
    this.count--
    this.bytes -= costOf(entry.message)
  }

  matchedBy(filter: Levels): Array<PublishedMessage> {
    return this.entries.matchedBy(filter).map(({ message }) => message).filter((message) => !message.isExpired)
  }
}
