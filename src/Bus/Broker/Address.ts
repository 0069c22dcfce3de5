/** A topic that has been checked and taken apart. Topics repeat, so the last few thousand are kept. */
import { ReasonCode } from "../Wire/ReasonCode.js"
import { nameProblem } from "../Wire/Topic.js"
import { ownerOf } from "./Access.js"
import type { Levels } from "./Trie.js"
import { Violation } from "./Violation.js"

export interface Address {
  readonly levels: Levels
  /** The only client that may read it, where the topic is private. */
  readonly owner: string | undefined
}

const MAX_KNOWN = 4096
const LONGEST_KNOWN = 128

const known = new Map<string, Address>()

/** Throws `Violation`. */
export const addressOf = (topic: string): Address => {
  let address = known.get(topic)
  if (address !== undefined) return address
  const problem = nameProblem(topic)
  if (problem !== undefined) throw new Violation(ReasonCode.TopicNameInvalid, `a topic ${problem}`)
  const levels = topic.split("/")
  address = { levels, owner: ownerOf(levels) }
  if (known.size === MAX_KNOWN) known.clear()
  if (topic.length <= LONGEST_KNOWN) known.set(topic, address)
  return address
}
