/** A tree of values by topic level, for matching topics against filters with wildcards. */

interface Node<A> {
  value: A | undefined
  children: Map<string, Node<A>> | undefined
}

export type Levels = ReadonlyArray<string>

/** It is keyed by filters and searched with a topic, or the other way round. */
export class TopicTrie<A> {
  private readonly root: Node<A> = { value: undefined, children: undefined }

  get(key: Levels): A | undefined {
    let node: Node<A> | undefined = this.root
    for (const level of key) node = node?.children?.get(level)
    return node?.value
  }

  set(key: Levels, value: A): void {
    let node = this.root
    for (const level of key) {
      const children = node.children ??= new Map<string, Node<A>>()
      if (!children.has(level)) children.set(level, { value: undefined, children: undefined })
      node = children.get(level)!
    }
    node.value = value
  }

  delete(key: Levels): void {
    prune(this.root, key, 0)
  }

  /** The values whose keys, read as filters, match `topic`. */
  matching(topic: Levels): Array<A> {
    const found: Array<A> = []
    collectFilters(this.root, topic, 0, found)
    return found
  }

  /** The values whose keys, read as topics, `filter` matches. */
  matchedBy(filter: Levels): Array<A> {
    const found: Array<A> = []
    collectTopics(this.root, filter, 0, found, true)
    return found
  }
}

/** Returns whether the node is left with nothing in or under it. */
const prune = <A>(node: Node<A>, key: Levels, depth: number): boolean => {
  if (depth === key.length) {
    node.value = undefined
  } else if (node.children !== undefined) {
    const child = node.children.get(key[depth]!)
    if (child !== undefined && prune(child, key, depth + 1)) node.children.delete(key[depth]!)
    if (node.children.size === 0) node.children = undefined
  }
  return node.value === undefined && node.children === undefined
}

const collectFilters = <A>(node: Node<A>, topic: Levels, depth: number, found: Array<A>): void => {
  const level = topic[depth]
  if (level === undefined && node.value !== undefined) found.push(node.value)
  if (node.children === undefined) return
  const takesWildcards = depth > 0 || !level!.startsWith("$")
  const rest = takesWildcards ? node.children.get("#")?.value : undefined
  if (rest !== undefined) found.push(rest)
  if (level === undefined) return
  const exact = node.children.get(level)
  if (exact !== undefined) collectFilters(exact, topic, depth + 1, found)
  const any = takesWildcards ? node.children.get("+") : undefined
  if (any !== undefined) collectFilters(any, topic, depth + 1, found)
}

const collectTopics = <A>(node: Node<A>, filter: Levels, depth: number, found: Array<A>, isRoot: boolean): void => {
  const level = filter[depth]
  if ((level === undefined || level === "#") && node.value !== undefined) found.push(node.value)
  if (level === undefined || node.children === undefined) return
  if (level === "#" || level === "+") {
    for (const [name, child] of node.children) {
      if (isRoot && name.startsWith("$")) continue
      collectTopics(child, filter, level === "#" ? depth : depth + 1, found, false)
    }
  } else {
    const child = node.children.get(level)
    if (child !== undefined) collectTopics(child, filter, depth + 1, found, false)
  }
}
