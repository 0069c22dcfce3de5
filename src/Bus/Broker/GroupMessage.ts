/** The record that a shared subscription keeps of a message, from its arrival until a member acknowledges it. */
import type { PublishedMessage } from "./PublishedMessage.js"
import type { Principal } from "./TopicAcl.js"
import type { Levels } from "./TopicTrie.js"

/** What a shared subscription needs of a member that may have disconnected. */
export interface Subscriber {
  readonly client: Principal
  readonly levels: Levels
  mayRead(message: PublishedMessage): boolean
}

export interface GroupMessage {
  readonly message: PublishedMessage
  /** The shared subscription whose limits it counts against, until `release`. */
  group: { readonly filter: string, release(entry: GroupMessage): void }
  deliveries: number
  /** The member that it was last assigned to. */
  assignee: Subscriber | undefined
  /** A stream that has started fails for its reader when its worker dies, so it is not redelivered. */
  isOpenStream: boolean
  /** Whether a stopping worker has left it unacknowledged, and has already counted it in `DroppedRequests`. */
  isCounted: boolean
}
