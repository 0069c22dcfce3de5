/** What a fiber's calls and notifications carry without being told to. */
import * as FiberRef from "effect/FiberRef"
import * as RuntimeFlags from "effect/RuntimeFlags"
import type { UserProperties } from "../Bus/Wire/Packet.js"

export interface Deadline {
  /** Milliseconds; infinite once the request is ending, for its finalizers and for fibers that outlive it. */
  remaining(): number
}

/** Who has checked that authentication data belongs to its sender. */
export type Voucher = "router" | "gateway"

export interface Ambient {
  readonly auth?: string | undefined
  /** It holds for this `auth` alone, so whatever replaces that clears this. */
  readonly vouchedBy?: Voucher | undefined
  /** Whether `auth` comes from `Client.withAuth`, and not from the request that is being served. */
  readonly isAuthStated?: boolean | undefined
  /** The id of the remote client on whose behalf this runs. */
  readonly callerId?: string | undefined
  readonly deadline?: Deadline | undefined
  /** From `Client.withProperties`, and not checked yet. */
  readonly properties?: UserProperties | undefined
}

/** A joined fiber never passes its value to the joiner, which may be serving someone else. */
export const current: FiberRef.FiberRef<Ambient> = FiberRef.unsafeMake<Ambient>({}, { join: (joiner) => joiner })

/** A deadline is an interruption, so it spares what that spares: a finalizer must be able to release a remote lock. */
export const under = (ambient: Ambient, flags: RuntimeFlags.RuntimeFlags): Ambient =>
  ambient.deadline === undefined || RuntimeFlags.interruptible(flags) ? ambient : { ...ambient, deadline: undefined }
