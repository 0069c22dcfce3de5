/** The page's Log: the latest entries that match the filters, newest first. */
import { type Entry, MAX_ENTRIES } from "../ApiTypes.js"
import * as ApiClient from "./ApiClient.js"
import { byId, h, patch } from "./Dom.js"
import { clock, count } from "./Format.js"

const form = byId<HTMLFormElement>("filters")
const list = byId("entries")

const SEVERE = ["fatal", "alert", "critical", "error"]

let isPaused = false
/** The filters of the entries that are shown. */
let shown: string | undefined
let note = ""

const filters = (): Record<string, string> =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]))

const day = new Intl.DateTimeFormat("en", { month: "short", day: "2-digit" })

const lineOf = ({ at, level, message, service, source }: Entry): HTMLElement => {
  const isSevere = SEVERE.includes(level)
  return h(
    isSevere ? "li.severe" : "li",
    h("time.dim", { title: new Date(at).toISOString() }, `${day.format(at)} ${clock(at)}`),
    h("span", { class: isSevere ? "bad" : level === "warning" ? "warn" : "dim" }, level),
    h("span.source", { title: `${service} ${source}` }, service, h("span.dim", ` ${source}`)),
    h("span.message", message)
  )
}

/** Lines must not move under someone who is reading or copying them. */
const isFrozen = (): boolean => {
  const selection = getSelection()
  return isPaused || (selection?.isCollapsed === false && list.contains(selection.anchorNode))
}

const drawNote = (): void => patch(byId("log-note"), isFrozen() ? `${note} Paused.` : note)

export const show = async (): Promise<void> => {
  const query = filters()
  const key = JSON.stringify(query)
  if (isFrozen() && key === shown) return drawNote()
  try {
    const entries = await ApiClient.get<Array<Entry>>("log", query)
    if (key !== JSON.stringify(filters()) || (isFrozen() && key === shown)) return
    shown = key
    const isFiltered = Object.entries(query).some(([name, value]) => value !== (name === "level" ? "9" : ""))
    const empty = isFiltered ? "No entry matches the filters." : "Nothing has been logged yet."
    patch(list, ...entries.toReversed().map(lineOf))
    const amount = count(entries.length, "entry", "entries")
    note = entries.length === 0
      ? empty
      : `${entries.length === MAX_ENTRIES ? "The latest " : ""}${amount}, newest first.`
    patch(byId("log-problem"))
    list.classList.remove("stale")
    drawNote()
  } catch (error) {
    patch(byId("log-problem"), ApiClient.explain(error))
    list.classList.add("stale")
  }
}

export const start = (refresh: () => void): void => {
  let typing: number | undefined
  form.addEventListener("input", () => {
    clearTimeout(typing)
    typing = setTimeout(refresh, 250)
  })
  form.addEventListener("submit", (event) => event.preventDefault())
  byId("pause").addEventListener("click", () => {
    isPaused = !isPaused
    patch(byId("pause"), isPaused ? "Resume" : "Pause")
    drawNote()
    refresh()
  })
}
