/** Topic names and topic filters (MQTT 5, sections 4.7 and 4.8). */
import { textProblem } from "../../internal/SafeText.js"

/** Mosquitto closes the connection over a deeper topic. In the embedded broker, this bounds the recursion. */
const MAX_LEVELS = 200

const depthProblem = (topic: string): string | undefined =>
  topic.length >= MAX_LEVELS && topic.split("/", MAX_LEVELS + 1).length > MAX_LEVELS
    ? `has more than ${MAX_LEVELS} levels`
    : undefined

/** What keeps `topic` from being published to, if anything. */
export const nameProblem = (topic: string): string | undefined => {
  if (topic === "") return "is empty"
  if (topic.includes("+") || topic.includes("#")) return "holds a wildcard"
  return textProblem(topic) ?? depthProblem(topic)
}

/** Splits `$share/GROUP/FILTER`. Any other filter has no group. */
export const parseFilter = (filter: string): { readonly group: string | undefined, readonly pattern: string } => {
  const [first, group = "", ...rest] = filter.split("/")
  return first === "$share" ? { group, pattern: rest.join("/") } : { group: undefined, pattern: filter }
}

/** What keeps `filter` from being subscribed to, if anything. */
export const filterProblem = (filter: string): string | undefined => {
  const { group, pattern } = parseFilter(filter)
  if (group !== undefined && !/^[^+#]+$/.test(group)) return "has no valid share name"
  if (pattern === "") return "is empty"
  const misplaced = (level: string, index: number, levels: ReadonlyArray<string>): boolean =>
    level === "#" ? index < levels.length - 1 : level !== "+" && /[+#]/.test(level)
  if (pattern.split("/").some(misplaced)) return "has a misplaced wildcard"
  return textProblem(filter) ?? depthProblem(pattern)
}

/** Whether a filter with no share name matches a topic. */
export const matches = (pattern: string, topic: string): boolean => {
  if (topic.startsWith("$") && /^[+#]/.test(pattern)) return false
  const wanted = pattern.split("/")
  const levels = topic.split("/")
  for (const [index, level] of wanted.entries()) {
    if (level === "#") return true
    if (index >= levels.length || (level !== "+" && level !== levels[index])) return false
  }
  return wanted.length === levels.length
}
