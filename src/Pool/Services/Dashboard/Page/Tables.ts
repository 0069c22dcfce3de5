/** The tables of workers and of pools. */
import type { Figures, Fleet, Process, Worker } from "../ApiTypes.js"
import { h } from "./Dom.js"
import { age, byName, count, duration, figure, NONE, percent, size } from "./Format.js"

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

const cell = (row: Worker, [field, , show]: Column): HTMLElement => {
  // What does not report has no figures, which is not the same as zero.
  const value = row.count === 0 && field !== "count" && field !== "restarts" ? null : row[field]
  if (value === null) return h("td", { class: "dim" }, NONE)
  const tone = value === 0
    ? field === "count" ? "bad" : "dim"
    : field === "err"
    ? "bad"
    : field === "restarts" && "warn"
  const meter = field === "load"
    && h("meter", { "value": value, "max": 100, "low": 70, "high": 90, "optimum": 0, "aria-hidden": true })
  return h("td", { class: tone }, show(value), meter)
}

const errorRow = ({ error }: Worker, colspan: number): Array<HTMLElement> =>
  error === null ? [] : [h("tr", { class: "error" }, h("td", { colspan }, error))]

export const workers = (fleet: Fleet, { field, isReversed }: Order, chosen: string): HTMLElement => {
  const rows = fleet.workers.toSorted((a, b) =>
    (field === "class" ? byName(a.class, b.class) : (b[field] ?? -1) - (a[field] ?? -1)) * (isReversed ? -1 : 1)
    || byName(a.class, b.class)
  )
  const direction = (field === "class") === isReversed ? "descending" : "ascending"
  const heads = [["class", "Worker"] as const, ...COLUMNS].map(([value, title]) =>
    h(
      "th",
      { "scope": "col", "aria-sort": value === field && direction },
      h("button", { class: "link", name: "sort", value }, title)
    )
  )
  const lines = rows.flatMap((row) => {
    const isChosen = row.class === chosen
    const button = h(
      "button",
      {
        "class": "link",
        "name": "chart",
        "value": row.class,
        "aria-pressed": String(isChosen),
        "title": "Show in the charts"
      },
      row.class
    )
    return [
      h(
        "tr",
        { class: isChosen ? "row chosen" : "row" },
        h("th", { scope: "row" }, button),
        ...COLUMNS.map((column) => cell(row, column))
      ),
      ...errorRow(row, heads.length)
    ]
  })
  return h("table", {}, h("thead", {}, h("tr", {}, ...heads)), h("tbody", {}, ...lines))
}

export const pools = (fleet: Fleet, now: number): HTMLElement => {
  const heads = ["Worker", "State", "PID", "Up", ...OF_A_PROCESS.map(([, title]) => title)]
    .map((title) => h("th", { scope: "col", class: title === "State" && "left" }, title))
  const line = (row: Process): Array<HTMLElement> => [
    h(
      "tr",
      { class: "row" },
      h("th", { scope: "row", title: row.class }, row.class),
      h("td", { class: "left" }, h("span", { class: `state ${TONES[row.state] ?? "bad"}` }, row.state)),
      h("td", { class: "dim" }, String(row.pid ?? NONE)),
      h("td", {}, row.startedAt === null ? NONE : age(now - row.startedAt)),
      ...OF_A_PROCESS.map((column) => cell(row, column))
    ),
    ...errorRow(row, heads.length)
  ]
  const groups = fleet.pools.toSorted((a, b) => byName(a.name, b.name) || byName(a.host, b.host)).map((pool) => {
    const about = h(
      "span",
      { class: "dim" },
      ` on ${pool.host}, ${count(pool.processes.length, "process", "processes")}`
    )
    return h(
      "tbody",
      {},
      h("tr", { class: "group" }, h("th", { scope: "rowgroup", colspan: heads.length }, pool.name, about)),
      ...pool.processes.toSorted((a, b) => byName(a.class, b.class) || (a.pid ?? 0) - (b.pid ?? 0)).flatMap(line)
    )
  })
  const more = `${count(fleet.unlisted, "more process", "more processes")}: see bkpr top --list`
  const foot = fleet.unlisted > 0
    && h("tfoot", {}, h("tr", {}, h("td", { colspan: heads.length, class: "dim" }, more)))
  return h("table", {}, h("thead", {}, h("tr", {}, ...heads)), ...groups, foot)
}
