/** A topic that has been checked and taken apart. Topics repeat, so the last few thousand are kept. */
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import { nameProblem } from "../Mqtt/Packet/Topic.js"
import { Violation } from "./ProtocolViolation.js"
import { ownerOf } from "./TopicAcl.js"
import type { Levels } from "./TopicTrie.js"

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
