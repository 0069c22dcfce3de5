/** Keeps web pages from using their visitors' browsers to reach the gateway or the dashboard. */
import { isIP } from "node:net"
import { quote } from "../../Bus/internal/SafeText.js"
import type { Settings } from "../Services/Gateway/GatewaySettings.js"

type Rules = Pick<Settings, "hosts" | "origins">

export type Headers = Readonly<Record<string, string | undefined>>

const LOOPBACK = /^(::1$|(::ffff:)?127\.)/

const hostOf = (url: string): string | undefined => URL.canParse(url) ? new URL(url).host : undefined

/** A page whose own name has been pointed at this machine counts as same-origin, and gives itself away only here. */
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

const checkSite = (settings: Rules, headers: Headers): string | undefined => {
  const { authorization, host, origin, referer } = headers
  const site = headers["sec-fetch-site"]
  if (/prefetch/.test(headers["sec-purpose"] ?? headers.purpose ?? "")) return "A prefetch calls no method"
  if (settings.origins.has("*") || site === "same-origin") return undefined
  const isOwn = (url: string): boolean =>
    site === undefined && host !== undefined && hostOf(url) === host.toLowerCase()
  if (origin !== undefined) {
    return isListed(settings, origin) || isOwn(origin)
      ? undefined
      : `The origin ${quote(origin)} is not in the setting "origins"`
  }
  // Over plain HTTP to another machine, a browser marks a GET with none of these, unless a script sets a token.
  const isBrowser = headers["user-agent"]?.startsWith("Mozilla/") === true && headers["accept-language"] !== undefined
  const isAllowed = site === undefined
    ? referer === undefined ? !isBrowser || /^bearer /i.test(authorization ?? "") : isOwn(referer)
    : site === "none"
  return isAllowed ? undefined : "The request may have come from another site's page"
}

/** Why the request is refused, if it is. */
export const check = (settings: Rules, headers: Headers, peer: string | undefined): string | undefined =>
  checkHost(settings, headers, peer) ?? checkSite(settings, headers)
