/** Builds the Overview's tables of workers and of pools. */
import type { Figures, Fleet, Process, Worker } from "../ApiTypes.js"
import { h } from "./Dom.js"
import { age, byName, count, duration, figure, NONE, percent, processes, size } from "./Format.js"

export type Field = keyof Figures | "class" | "count" | "restarts"

export interface Order {
  readonly field: Field
  readonly isReversed: boolean
}

type Column = readonly [field: Exclude<Field, "class">, title: string, show: (value: number) => string]

const COLUMNS: ReadonlyArray<Column> = [
  ["count", "Processes", figure],
  ["cps", "Calls/s", figure],
  ["err", "Errors/s", figure],
  ["nps", "Notifications/s", figure],
  ["p50", "p50", duration],
  ["p99", "p99", duration],
  ["load", "Load", percent],
  ["cpu", "CPU", percent],
  ["mem", "Memory", size],
  ["restarts", "Restarts", figure]
]

const OF_A_PROCESS = COLUMNS.filter(([field]) => !["count", "nps", "p50"].includes(field))

const TONES: Readonly<Record<string, string>> = { ready: "good", starting: "warn", stopping: "dim" }
const TONE_AT_ZERO: typeof TONES = { count: "bad" }
const TONE_ABOVE_ZERO: typeof TONES = { err: "bad", restarts: "warn" }

const cell = (row: Worker, [field, , show]: Column): HTMLElement => {
  // A worker that does not report has no figures, which is not the same as zero.
  const value = row.count === 0 && field !== "count" && field !== "restarts" ? null : row[field]
  if (value === null) return h("td.dim", NONE)
  const tone = value === 0 ? TONE_AT_ZERO[field] ?? "dim" : TONE_ABOVE_ZERO[field] ?? false
  const meter = field === "load"
    && h("meter", { "value": value, "max": 100, "low": 70, "high": 90, "optimum": 0, "aria-hidden": true })
  return h("td", { class: tone }, show(value), meter)
}

/** A worker's row, and below it its last error. */
const withError = ({ error }: Worker, line: HTMLElement): Array<HTMLElement> =>
  error === null ? [line] : [line, h("tr.error", h("td", { colspan: line.children.length }, error))]

export const workers = (fleet: Fleet, { field, isReversed }: Order, chosen: string): HTMLElement => {
  const rows = fleet.workers.toSorted((a, b) =>
    (field === "class" ? byName(a.class, b.class) : (b[field] ?? -1) - (a[field] ?? -1)) * (isReversed ? -1 : 1)
    || byName(a.class, b.class)
  )
  const direction = (field === "class") === isReversed ? "descending" : "ascending"
  const heads = [["class", "Worker"] as const, ...COLUMNS].map(([value, title]) => {
    const button = h("button.link", { name: "sort", value }, title)
    return h("th", { "scope": "col", "aria-sort": value === field && direction }, button)
  })
  const lines = rows.flatMap((row) => {
    const isChosen = row.class === chosen
    const button = h("button.link", { name: "chart", value: row.class, title: "Show in the charts" }, row.class)
    button.ariaPressed = String(isChosen)
    const cells = COLUMNS.map((column) => cell(row, column))
    return withError(row, h(isChosen ? "tr.row.chosen" : "tr.row", h("th", { scope: "row" }, button), ...cells))
  })
  return h("table", h("thead", h("tr", ...heads)), h("tbody", ...lines))
}

export const pools = (fleet: Fleet, now: number): HTMLElement => {
  const heads = ["Worker", "State", "PID", "Up", ...OF_A_PROCESS.map(([, title]) => title)]
    .map((title) => h(title === "State" ? "th.left" : "th", { scope: "col" }, title))
  const colspan = heads.length
  const line = (row: Process): Array<HTMLElement> =>
    withError(row, h(
      "tr.row",
      h("th", { scope: "row", title: row.class }, row.class),
      h("td.left", h(`span.state.${TONES[row.state] ?? "bad"}`, row.state)),
      h("td.dim", String(row.pid ?? NONE)),
      h("td", row.startedAt === null ? NONE : age(now - row.startedAt)),
      ...OF_A_PROCESS.map((column) => cell(row, column))
    ))
  const groups = fleet.pools.toSorted((a, b) => byName(a.name, b.name) || byName(a.host, b.host)).map((pool) => {
    const about = h("span.dim", ` on ${pool.host}, ${processes(pool.processes.length)}`)
    const rows = pool.processes.toSorted((a, b) => byName(a.class, b.class) || (a.pid ?? 0) - (b.pid ?? 0))
    return h("tbody", h("tr.group", h("th", { scope: "rowgroup", colspan }, pool.name, about)), ...rows.flatMap(line))
  })
  const more = `${count(fleet.unlisted, "more process", "more processes")}: see bkpr top --list`
  const foot = fleet.unlisted > 0 && h("tfoot", h("tr", h("td.dim", { colspan }, more)))
  return h("table", h("thead", h("tr", ...heads)), ...groups, foot)
}
