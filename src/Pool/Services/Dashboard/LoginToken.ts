/** Makes and checks the token that logs a user in to the dashboard. */
import * as Redacted from "effect/Redacted"
import { createHash, createHmac, randomBytes, timingSafeEqual } from "node:crypto"

/** Too long to guess, and fit for a header. */
export const isValid = (token: Redacted.Redacted): boolean => /^[!-~]{16,512}$/.test(Redacted.value(token))

/** One seed and name always give one token. */
export const generate = (seed?: Redacted.Redacted, name: string = ""): Redacted.Redacted => {
  const key = seed === undefined ? randomBytes(32) : Redacted.value(seed)
  return Redacted.make(createHmac("sha256", key).update(`dashboard ${name}`).digest("hex").slice(0, 32))
}

/** A browser sends the fragment to no server. */
export const link = (url: string, token: Redacted.Redacted): string => `${url}#token=${Redacted.value(token)}`

const digest = (text: string): Buffer => createHash("sha256").update(text).digest()

/** It compares digests, which have one length, so its timing does not reveal the token's length either. */
export const matches = (token: Redacted.Redacted, authorization: string | undefined): boolean =>
  timingSafeEqual(digest(/^bearer (.*)$/i.exec(authorization ?? "")?.[1] ?? ""), digest(Redacted.value(token)))
