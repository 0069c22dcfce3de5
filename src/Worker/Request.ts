import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type { Ambient, Deadline } from "../Rpc/Ambient.js"
import type { Info } from "../Rpc/Middleware.js"

/** The call or notification that a handler is serving. */
export interface Request extends Info {
  /** As they came, before decoding. */
  readonly params: unknown
  /** The caller's authentication data. */
  readonly auth: Option.Option<Redacted.Redacted>
  /** The session of a remote client, where the request began on a frontend bus. */
  readonly callerId: Option.Option<Redacted.Redacted>
}

/** What a handler's fiber carries. `Client.withAuth` changes the fields of `Ambient`, and leaves the rest. */
export interface Serving extends Ambient {
  readonly request: Request
  /** Where a router delivers to the remote client, if this very request came through one. */
  readonly callerAddress: string | undefined
}

export const isServing = (ambient: Ambient): ambient is Serving => "request" in ambient

/** Who sent a message. */
export interface Sender {
  readonly auth: string | undefined
  readonly callerId: string | undefined
  readonly callerAddress: string | undefined
}

const secret = (text: string | undefined): Option.Option<Redacted.Redacted> =>
  text === undefined ? Option.none() : Option.some(Redacted.make(text))

export const serving = (info: Info, params: unknown, sender: Sender, deadline: Deadline | undefined): Serving => ({
  auth: sender.auth,
  callerId: sender.callerId,
  callerAddress: sender.callerAddress,
  deadline,
  request: {
    method: info.method,
    kind: info.kind,
    params,
    auth: secret(sender.auth),
    callerId: secret(sender.callerId)
  }
})
