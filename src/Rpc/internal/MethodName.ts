/** Method names, and the topics that they map to. */

const DOTTED = /^[\w-]+(?:\.[\w-]+)*$/

export const NAME_RULE = `letters, digits, "_" and "-", with dots between the parts`

/** The method of a contract that stands for all that it does not name. */
export const ANY = "*"

export const isName = (name: string): boolean => DOTTED.test(name)

/** Parts that begin with `_` belong to the framework. */
export const isReserved = (name: string): boolean => name.startsWith("_") || name.includes("._")

/** `shop.cart.add` is method `add` of service `shop.cart`. */
export const serviceOf = (method: string): string => method.slice(0, Math.max(method.lastIndexOf("."), 0))

export const isMethodName = (method: string): boolean => isName(method) && method.includes(".")

/** `pattern` is a method's full name, `service.*` or `*`. */
export const matches = (pattern: string, method: string): boolean =>
  pattern === method || pattern === ANY || pattern === `${serviceOf(method)}.${ANY}`

export const pathOf = (name: string): string => name.replaceAll(".", "/")

const MAX_REMEMBERED = 1024
const LONGEST_REMEMBERED = 256

type TopicOf = (role: string, name: string) => string

/** Every message needs its topic, and a new string is slow to make and slow to read. */
const remembered = (topicOf: TopicOf): TopicOf => {
  const known = new Map<string, { readonly role: string, readonly topic: string }>()
  return (role, name) => {
    const last = known.get(name)
    if (last?.role === role) return last.topic
    if (name.length + role.length > LONGEST_REMEMBERED) return topicOf(role, name)
    if (known.size === MAX_REMEMBERED) known.clear()
    // Copies, because a slice keeps the whole of its string alive.
    const [ownRole, ownName] = [[...role].join(""), [...name].join("")]
    const topic = topicOf(ownRole, ownName)
    known.set(ownName, { role: ownRole, topic })
    return topic
  }
}

export const requestTopic: TopicOf = remembered((role, service) => `req/${role}/${pathOf(service)}`)

/** Also the filter for `service.*`, and for `*` alone. */
export const notificationTopic: TopicOf = remembered((role, method) =>
  `msg/${role}/${pathOf(method).replace(/\*$/, "#")}`
)

export const inboxTopic = (clientId: string): string => `priv/${clientId}`

export const shared = (topic: string): string => `$share/BKPR/${topic}`
