/** The order and the text of the rows of `bkpr top`. */
import { printable } from "../../../Bus/internal/SafeText.js"
import type { Row } from "../../../Pool/Services/Registry/Client/StatusRows.js"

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
