/** The login, the choice of view, and the loop that keeps the page current. */
import type { State } from "../Api.js"
import { byId, patch } from "./Dom.js"
import { clock } from "./Format.js"
import * as Log from "./Log.js"
import * as Overview from "./Overview.js"
import * as Services from "./Services.js"
import * as Session from "./Session.js"

const POLL_MILLIS = 2_000
const VIEWS = ["overview", "services", "log"] as const

let isSignedIn = false
let currentAt: number | undefined

const view = (): string => VIEWS.find((name) => location.hash === `#${name}`) ?? "overview"

const layOut = (): void => {
  byId("login").hidden = Session.hasToken()
  byId("nav").hidden = !isSignedIn
  byId("session").hidden = !Session.hasToken()
  for (const name of VIEWS) byId(`view-${name}`).hidden = !isSignedIn || name !== view()
  for (const link of byId("nav").querySelectorAll("a")) link.ariaCurrent = link.hash === `#${view()}` ? "page" : null
  if (!Session.hasToken()) byId("token").focus()
}

const setStatus = (label: string, tone: string, problem: string | null): void => {
  patch(byId("status"), label)
  byId("status").className = `state ${tone}`
  const since = currentAt === undefined ? "" : ` What is shown is from ${clock(currentAt)}.`
  patch(byId("problem"), problem !== null && problem + since)
  document.body.classList.toggle("stale", problem !== null)
}

const update = async (): Promise<void> => {
  const query = Overview.query()
  let state: State
  try {
    state = await Session.get<State>("state", query)
  } catch (error) {
    if (!(error instanceof Session.Refusal) || error.status !== 401) {
      return setStatus("Disconnected", "bad", `${Session.explain(error).replace(/\.?$/, ".")} Trying again.`)
    }
    const problem = isSignedIn ? "The dashboard has a new token. Sign in again." : "That token is wrong."
    Session.setToken(undefined)
    isSignedIn = false
    currentAt = undefined
    setStatus("", "", problem)
    return layOut()
  }
  if (state.problem === null) currentAt = Date.now()
  setStatus(state.problem === null ? "Live" : "No data", state.problem === null ? "good" : "warn", state.problem)
  patch(byId("bus"), state.bus)
  document.title = `${state.bus} · Beekeeper`
  isSignedIn = true
  layOut()
  Overview.show(state, query)
  if (view() === "services") await Services.show(state)
  if (view() === "log") await Log.show()
}

let timer: number | undefined
let [isBusy, isWanted] = [false, false]

/** One round at a time, and none while nobody looks. */
const refresh = (): void => {
  clearTimeout(timer)
  isWanted = isBusy
  if (isBusy || document.hidden || !Session.hasToken()) return
  isBusy = true
  void update().finally(() => {
    isBusy = false
    timer = setTimeout(refresh, isWanted ? 0 : POLL_MILLIS)
  })
}

const signIn = (token: string): void => {
  Session.setToken(token)
  setStatus("Connecting", "dim", null)
}

const route = (): void => {
  if (location.hash.startsWith("#token=")) {
    signIn(location.hash.slice("#token=".length))
    // Out of the address bar, and so of a copied link or a shared screen.
    history.replaceState(null, "", location.pathname)
  }
  layOut()
  refresh()
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault()
  const input = byId<HTMLInputElement>("token")
  signIn(input.value.trim())
  input.value = ""
  route()
})
byId("sign-out").addEventListener("click", () => {
  Session.setToken(undefined)
  location.reload()
})
for (const part of [Overview, Services, Log]) part.start(refresh)
addEventListener("hashchange", route)
document.addEventListener("visibilitychange", refresh)
setStatus("Connecting", "dim", null)
route()
