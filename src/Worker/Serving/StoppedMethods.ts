/** The methods that a worker has stopped accepting. A service's calls share one address, so theirs still arrive. */
import type { Delivery, UserProperties } from "../../Bus/Driver.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import { Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import type { Member } from "./RequestBatch.js"
import type { HandlerTable } from "./HandlerTable.js"

/** A call that has been declined this often is taken to have no worker left. */
const MAX_DECLINES = 32

export class StoppedMethods {
  /** Full names, as a route has them. */
  readonly names: Set<string> = new Set()

  constructor(private readonly routes: HandlerTable) {}

  get coversCalls(): boolean {
    return this.coversAll(false)
  }

  /** Whether nothing that a subscription to notifications brings is wanted. That of `*` brings the named ones too. */
  covers(subscribed: string): boolean {
    return subscribed === this.routes.unknown.name ? this.coversAll(true) : this.names.has(subscribed)
  }

  /** Of a batch, one member is enough. */
  has(request: Member | ReadonlyArray<Member>, isNotification: boolean): boolean {
    return this.names.size > 0 && [request].flat().some((member) => {
      const route = member instanceof RpcMessage.Malformed ? undefined : this.routes.find(member.method, isNotification)
      return route?.method !== undefined && this.names.has(route.name)
    })
  }

  private coversAll(ofNotifications: boolean): boolean {
    const { methods, name } = this.routes.service
    return Object.entries(methods)
      .every(([key, { kind }]) => (kind === "notification") !== ofNotifications || this.names.has(`${name}.${key}`))
  }
}

/** The properties with which to offer a declined call to the other workers, unless that was tried often enough. */
export const declinedAgain = (message: Delivery): UserProperties | undefined => {
  const count = Number(propertyOf(message, Property.declined) ?? 0)
  if (!(count >= 0 && count < MAX_DECLINES)) return undefined
  const others = (message.userProperties ?? []).filter(([name]) => name !== Property.declined)
  return [...others, [Property.declined, `${count + 1}`]]
}
