/** The rows of `bkpr top`, and their text. */
import { printable } from "../../Bus/Text.js"
import type { PoolState, Status, Totals } from "../../Pool/Services/Contracts.js"
import { byClass, quantile, round, totalsOf } from "../../Pool/Services/Totals.js"

/** As `--json` prints it: `mem` in KiB, latencies in milliseconds, and null where nobody has said. */
export interface Row extends Totals {
  readonly class: string
  readonly host?: string
  readonly pool?: string
  readonly pid?: number | null
  readonly p50: number | null
  readonly p99: number | null
  readonly restarts: number | null
  /** The last error of a process that is down. */
  readonly error: string | null
}

type Process = PoolState["processes"][number] & Pick<Status, "host" | "pool">

const rowOf = (name: string, statuses: ReadonlyArray<Status>, processes: ReadonlyArray<Process>): Row => {
  const latency = statuses.flatMap((status) => status._bkpr?.latency ?? [])
  const millis = (fraction: number): number | null => {
    const seconds = quantile(latency, fraction)
    return seconds === undefined ? null : round(seconds * 1000)
  }
  return {
    class: name,
    ...totalsOf(statuses),
    p50: millis(0.5),
    p99: millis(0.99),
    restarts: processes.length === 0 ? null : processes.reduce((sum, { restarts }) => sum + restarts, 0),
    error: processes.find(({ error, state }) => state !== "ready" && state !== "stopping" && error)?.error ?? null
  }
}

/** Workers that are down have no status. Their rows come from what their pools say. */
export const rowsOf = (statuses: ReadonlyArray<Status>, list: boolean): Array<Row> => {
  const processes = statuses.flatMap(({ _bkpr, host, pool }) =>
    _bkpr?.pool?.processes.map((each) => ({ ...each, host, pool })) ?? []
  )
  if (!list) {
    const groups = byClass(statuses)
    return [...new Set([...groups.keys(), ...processes.map((each) => each.class)])]
      .map((name) => rowOf(name, groups.get(name) ?? [], processes.filter((each) => each.class === name)))
  }
  const silent = new Map(processes.map((each, index) => [`${each.host}:${each.pool}:${each.pid ?? -index}`, each]))
  const rows = statuses.map((status) => {
    const { host, pid, pool } = status
    const process = silent.get(`${host}:${pool}:${pid}`)
    silent.delete(`${host}:${pool}:${pid}`)
    return { ...rowOf(status.class, [status], process ? [process] : []), host, pool, pid }
  })
  return [
    ...rows,
    ...[...silent.values()].map((each) => ({
      ...rowOf(each.class, [], [each]),
      host: each.host,
      pool: each.pool,
      pid: each.pid ?? null
    }))
  ]
}

export type Field = Exclude<keyof Row, "error">

export interface Order {
  readonly field: Field
  readonly isReversed: boolean
}

/** Names go up and figures down. Ties are broken by name, so that rows do not jump about. */
export const sort = (rows: ReadonlyArray<Row>, { field, isReversed }: Order): Array<Row> => {
  const by = (field: Field, a: Row, b: Row): number => {
    const [x, y] = [a[field] ?? -1, b[field] ?? -1]
    return typeof x === "number" && typeof y === "number" ? y - x : String(x).localeCompare(String(y))
  }
  return rows.toSorted((a, b) =>
    by(field, a, b) * (isReversed ? -1 : 1) || by("class", a, b) || by("host", a, b) || by("pool", a, b)
    || by("pid", b, a)
  )
}

const figure = (value: number): string => value.toFixed(value < 100 ? 1 : 0)

const duration = (millis: number): string =>
  millis >= 1000 ? `${figure(millis / 1000)}s` : `${millis < 1 ? millis.toFixed(2) : figure(millis)}ms`

const size = (kib: number): string => kib >= 10 * 2 ** 20 ? `${figure(kib / 2 ** 20)}G` : `${Math.round(kib / 1024)}M`

const FIGURES: ReadonlyArray<readonly [Field, (value: number) => string]> = [
  ["cps", figure],
  ["nps", figure],
  ["err", figure],
  ["p50", duration],
  ["p99", duration],
  ["mem", size],
  ["cpu", (percent) => `${Math.round(percent)}%`],
  ["load", (percent) => `${Math.round(percent)}%`],
  ["restarts", String]
]

const LEAST_NAME_WIDTH = 6

/** The heading and a line for each row. To fit `width`, names are cut first, and then the lines. */
export const linesOf = (rows: ReadonlyArray<Row>, list: boolean, width: number): Array<string> => {
  const names: ReadonlyArray<Field> = list ? ["class", "host", "pool"] : ["class"]
  const figures = [[list ? "pid" : "count", String] as const, ...FIGURES]
  const table = [
    [...names, ...figures.map(([field]) => field)].map((field) => field.toUpperCase()),
    ...rows.map((row) => [
      ...names.map((field) => printable(String(row[field]))),
      ...figures.map(([field, show]) => typeof row[field] === "number" ? show(row[field]) : "-")
    ])
  ]
  const widths = table[0]!.map((_, column) => table.reduce((most, cells) => Math.max(most, cells[column]!.length), 4))
  const total = (): number => widths.reduce((sum, each) => sum + each + gap.length, -gap.length)
  let gap = "  "
  if (total() > width) gap = " "
  while (total() > width) {
    const widest = widths.indexOf(Math.max(...widths.slice(0, names.length)))
    if (widths[widest]! <= LEAST_NAME_WIDTH) break
    widths[widest]!--
  }
  const fit = (text: string, column: number): string => {
    const room = widths[column]!
    if (column >= names.length) return text.padStart(room)
    return text.length > room ? `…${text.slice(1 - room)}` : text.padEnd(room)
  }
  return table.map((cells, index) => {
    const error = rows[index - 1]?.error
    return [...cells.map(fit), ...error ? [printable(error)] : []].join(gap).slice(0, width)
  })
}
