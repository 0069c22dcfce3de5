/** The addresses that routers use, and how the properties `addr` and `fwd_to` name an address. */
import * as Address from "../../../Bus/Address.js"
import type { Delivery } from "../../../Bus/Driver.js"
import { Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"

const CLIENT_ID = /^\w{16,23}$/
const NAME = /^[\w-]+$/

/**
 * The protocol spreads what all routers consume, Perl's too, over two addresses. `name` is a role for requests and
 * notifications, and a frontend's id for responses.
 */
export const pair = (kind: Address.Kind, name: string): [Address.Address, Address.Address] =>
  [Address.make(kind, [`${name}-1`]), Address.make(kind, [`${name}-2`])]

/** Only our routers consume this, because Perl's would drop the properties that make a response a stream's frame. */
const frames = (frontendId: string): Address.Address => Address.make("response", [`${frontendId}-frames`])

/** Every backend address at which responses come back for a frontend. */
export const responses = (frontendId: string): Array<Address.Address> =>
  [...pair("response", frontendId), frames(frontendId)]

/** The reply address of a forwarded request. It has the number of the address at which the request came. */
export const replyTo = (request: Delivery, frontendId: string, isStream: boolean): Address.Address =>
  isStream ? frames(frontendId) : Address.make("response", [`${frontendId}-${request.address.text.at(-1)}`])

/** The id of the client whose inbox this is. It is also the secret of that client's session. */
export const clientIdOf = (inbox: Address.Address | undefined): string | undefined => {
  const path = inbox?.kind === "inbox" ? inbox.path : []
  return path.length === 1 && CLIENT_ID.test(path[0]!) ? path[0] : undefined
}

/** A property holds an address, which "@" and a name may follow. */
const parseProperty = (text: string): [address: Address.Address, name?: string] => {
  const at = text.indexOf("@")
  return at < 0 ? [Address.parse(text)] : [Address.parse(text.slice(0, at)), text.slice(at + 1)]
}

/** A remote caller as `addr`, `caller_addr` and a session's row name it: its inbox, and its frontend. */
export const printCaller = (callerId: string, frontendId: string): string =>
  `${Address.inbox(callerId).text}@${frontendId}`

export const parseCaller = (text: string): [callerId: string | undefined, frontendId?: string] => {
  const [inbox, frontendId] = parseProperty(text)
  return frontendId === undefined ? [undefined] : [clientIdOf(inbox), frontendId]
}

/** Where a request is to be forwarded. The caller must check it. */
export const requestTarget = (request: Delivery): Address.Address =>
  Address.parse(propertyOf(request, Property.forwardTo) ?? "")

/** Reads a notification's `fwd_to`, which must be for that role. With a name, only its sessions are to get it. */
export const notificationTarget = (text: string, role: string): ReturnType<typeof parseProperty> | undefined => {
  const target = parseProperty(text)
  const [{ kind, path: [first, ...method] }, name] = target
  const isMethod = method.length >= 1 && method.length <= 100 && method.every((part) => NAME.test(part))
  const isName = name === undefined || NAME.test(name)
  return kind === "notification" && first === role && isMethod && isName ? target : undefined
}
