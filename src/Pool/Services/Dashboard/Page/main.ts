/** Starts the page: the login, the choice of view, and the polling that keeps it current. */
import type { State } from "../ApiTypes.js"
import * as ApiClient from "./ApiClient.js"
import { byId, patch } from "./Dom.js"
import { clock } from "./Format.js"
import * as LogView from "./LogView.js"
import * as OverviewView from "./OverviewView.js"
import * as ServicesView from "./ServicesView.js"

const POLL_MILLIS = 2_000
const VIEWS = ["overview", "services", "log"] as const

let isSignedIn = false
let currentAt: number | undefined

const view = (): string => VIEWS.find((name) => location.hash === `#${name}`) ?? "overview"

const layOut = (): void => {
  byId("login").hidden = ApiClient.hasToken()
  byId("nav").hidden = !isSignedIn
  byId("session").hidden = !ApiClient.hasToken()
  for (const name of VIEWS) byId(`view-${name}`).hidden = !isSignedIn || name !== view()
  for (const link of byId("nav").querySelectorAll("a")) link.ariaCurrent = link.hash === `#${view()}` ? "page" : null
  if (!ApiClient.hasToken()) byId("token").focus()
}

const setStatus = (label: string, tone: string, problem: string | null): void => {
  patch(byId("status"), label)
  byId("status").className = `state ${tone}`
  const since = currentAt === undefined ? "" : ` What is shown is from ${clock(currentAt)}.`
  patch(byId("problem"), problem !== null && problem + since)
  document.body.classList.toggle("stale", problem !== null)
}

const update = async (): Promise<void> => {
  const query = OverviewView.query()
  let state: State
  try {
    state = await ApiClient.get<State>("state", query)
  } catch (error) {
    if (!(error instanceof ApiClient.ApiError) || error.status !== 401) {
      return setStatus("Disconnected", "bad", `${ApiClient.explain(error).replace(/\.?$/, ".")} Trying again.`)
    }
    const problem = isSignedIn ? "The dashboard has a new token. Sign in again." : "That token is wrong."
    ApiClient.setToken(undefined)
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
  OverviewView.show(state, query)
  if (view() === "services") await ServicesView.show(state)
  if (view() === "log") await LogView.show()
}

let timer: number | undefined
let [isBusy, isWanted] = [false, false]

/** One update at a time, and none while the tab is hidden. */
const refresh = (): void => {
  clearTimeout(timer)
  isWanted = isBusy
  if (isBusy || document.hidden || !ApiClient.hasToken()) return
  isBusy = true
  void update().finally(() => {
    isBusy = false
    timer = setTimeout(refresh, isWanted ? 0 : POLL_MILLIS)
  })
}

const signIn = (token: string): void => {
  ApiClient.setToken(token)
  setStatus("Connecting", "dim", null)
}

const route = (): void => {
  if (location.hash.startsWith("#token=")) {
    signIn(location.hash.slice("#token=".length))
    // Removes it from the address bar, so that a copied link or a shared screen does not show it.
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
  ApiClient.setToken(undefined)
  location.reload()
})
for (const part of [OverviewView, ServicesView, LogView]) part.start(refresh)
addEventListener("hashchange", route)
document.addEventListener("visibilitychange", refresh)
setStatus("Connecting", "dim", null)
route()
