/** Keeps web pages from using their visitors' browsers to reach the gateway or the dashboard. */
import { isIP } from "node:net"
import { quote } from "../../Bus/internal/SafeText.js"
import type { Headers } from "./HttpMessage.js"

/** The settings of the same names, in lower case. */
export interface Rules {
  readonly origins: ReadonlySet<string>
  readonly hosts: ReadonlySet<string> | undefined
}

const LOOPBACK = /^(::1$|(::ffff:)?127\.)/

const hostOf = (url: string): string | undefined => URL.canParse(url) ? new URL(url).host : undefined

/** Against DNS rebinding: a page whose name now points to this machine is same-origin, and only Host shows it. */
const checkHost = ({ hosts }: Rules, { host }: Headers, peer: string | undefined): string | undefined => {
  if (host === undefined || (hosts === undefined && !LOOPBACK.test(peer ?? ""))) return undefined
  const name = host.toLowerCase().replace(/:\d*$/, "")
  const isSafe = isIP(name.replace(/^\[(.*)\]$/, "$1")) !== 0 || /(^|\.)localhost$/.test(name)
  return isSafe || hosts?.has(name) || hosts?.has("*")
    ? undefined
    : `The host ${quote(name)} is not in the setting "hosts"`
}

export const isListed = ({ origins }: Rules, origin: string): boolean =>
  origins.has("*") || origins.has(origin.toLowerCase())

const checkSite = (rules: Rules, headers: Headers): string | undefined => {
  const { authorization, host, origin, referer } = headers
  const site = headers["sec-fetch-site"]
  if (/prefetch/.test(headers["sec-purpose"] ?? headers.purpose ?? "")) return "A prefetch calls no method"
  if (rules.origins.has("*") || site === "same-origin") return undefined
  const isOwn = (url: string): boolean =>
    site === undefined && host !== undefined && hostOf(url) === host.toLowerCase()
  if (origin !== undefined) {
    return isListed(rules, origin) || isOwn(origin)
      ? undefined
      : `The origin ${quote(origin)} is not in the setting "origins"`
  }
  // Over plain HTTP to another machine, a browser's GET has none of these headers. Only a script can add a token.
  const isBrowser = headers["user-agent"]?.startsWith("Mozilla/") === true && headers["accept-language"] !== undefined
  const isAllowed = site === undefined
    ? referer === undefined ? !isBrowser || /^bearer /i.test(authorization ?? "") : isOwn(referer)
    : site === "none"
  return isAllowed ? undefined : "The request may have come from another site's page"
}

/** Why the request is refused, if it is. */
export const check = (rules: Rules, headers: Headers, peer: string | undefined): string | undefined =>
  checkHost(rules, headers, peer) ?? checkSite(rules, headers)
