/** Six charts on one time axis, with one cursor that the pointer or the arrow keys move. */
import { type Figures, type Point, POINT_MILLIS } from "../ApiTypes.js"
import { byId, h, patch, svg } from "./Dom.js"
import { clock, duration, figure, NONE, percent, size } from "./Format.js"

interface Chart {
  readonly title: string
  readonly unit: string
  readonly series: ReadonlyArray<readonly [field: keyof Figures, label: string, style: string]>
  readonly show: (value: number) => string
  /** The axis reaches at least this many units, so that noise does not look like load. */
  readonly least: number
  readonly perUnit?: number
}

const CHARTS: ReadonlyArray<Chart> = [
  {
    title: "Calls",
    unit: "per second",
    series: [["cps", "calls", "first"], ["nps", "notifications", "second"]],
    show: figure,
    least: 2
  },
  { title: "Errors", unit: "per second", series: [["err", "errors", "errors"]], show: figure, least: 2 },
  {
    title: "Latency",
    unit: "ms in the handler",
    series: [["p50", "p50", "first"], ["p99", "p99", "second"]],
    show: duration,
    least: 1
  },
  { title: "Load", unit: "% of capacity", series: [["load", "load", "first"]], show: percent, least: 100 },
  { title: "CPU", unit: "% of one core", series: [["cpu", "in use", "first"]], show: percent, least: 20 },
  { title: "Memory", unit: "MiB", series: [["mem", "resident", "first"]], show: size, least: 100, perUnit: 1024 }
]

const [LEFT, RIGHT, TOP, BOTTOM] = [34, 4, 10, 20]

/** A longer wait between two points is drawn as a gap. */
const GAP = POINT_MILLIS * 2.5

export interface View {
  readonly points: ReadonlyArray<Point>
  readonly now: number
  readonly span: number
  readonly isTotal: boolean
}

let view: View = { points: [], now: 0, span: 1, isTotal: true }
let cursor: number | undefined

/** A round number whose half is round too. */
const ceiling = (value: number): number => {
  const power = 10 ** Math.floor(Math.log10(value))
  return [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value)! * power
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 })

const runsOf = (field: keyof Figures): Array<Array<Point>> => {
  const runs: Array<Array<Point>> = []
  view.points.forEach((point, index) => {
    if (point[field] === null) return
    const before = view.points[index - 1]
    if (before === undefined || before[field] === null || point.at - before.at > GAP) runs.push([])
    runs.at(-1)!.push(point)
  })
  return runs
}

const plot = (chart: Chart, { height, width }: DOMRect, marked: Point | undefined): Array<SVGElement> => {
  const { now, points, span } = view
  const { least, perUnit = 1, series } = chart
  const values = series.flatMap(([field]) => points.flatMap((point) => point[field] ?? []))
  const top = ceiling(Math.max(least, ...values.map((value) => value / perUnit)))
  const [right, floor] = [width - RIGHT, height - BOTTOM]
  const x = (at: number): number => Math.round(10 * (right - (now - at) / span * (right - LEFT))) / 10
  const y = (value: number): number => Math.round(10 * (floor - value / perUnit / top * (floor - TOP))) / 10

  const levels = [0, top / 2, top].flatMap((level) => [
    svg("line", { class: "grid", x1: LEFT, x2: right, y1: y(level * perUnit), y2: y(level * perUnit) }),
    svg("text", { "x": LEFT - 6, "y": y(level * perUnit) + 4, "text-anchor": "end" }, compact.format(level))
  ])
  const step = 1000 * ([30, 60, 120, 300, 600, 900].find((s) => s * 1000 / span * (right - LEFT) >= 70) ?? 1800)
  const times = Array.from({ length: span / step + 1 }, (_, index) => (Math.floor(now / step) - index) * step)
    .filter((at) => x(at) >= LEFT && x(at) < right - 22)
    .flatMap((at) => [
      svg("line", { class: "grid", x1: x(at), x2: x(at), y1: floor, y2: floor + 4 }),
      svg("text", { "x": x(at), "y": height - 4, "text-anchor": "middle" }, clock(at).slice(0, step < 60_000 ? 8 : 5))
    ])
  const lines = series.toReversed().flatMap(([field, , style]) => {
    const dot = (point: Point, r: number): SVGElement =>
      svg("circle", { class: style, cx: x(point.at), cy: y(point[field]!), r })
    const runs = runsOf(field).flatMap((run) => {
      if (run.length === 1) return [dot(run[0]!, 1.5)]
      const d = `M${run.map((point) => `${x(point.at)},${y(point[field]!)}`).join("L")}`
      const area = svg("path", { class: `area ${style}`, d: `${d}V${floor}H${x(run[0]!.at)}Z` })
      return [...style === "second" ? [] : [area], svg("path", { class: `line ${style}`, d })]
    })
    return marked === undefined || marked[field] === null ? runs : [...runs, dot(marked, 3)]
  })
  const mark = marked ? [svg("line", { class: "cursor", x1: x(marked.at), x2: x(marked.at), y1: TOP, y2: floor })] : []
  const note = svg(
    "text",
    { "x": (LEFT + right) / 2, "y": y(top * perUnit * 0.75) + 4, "text-anchor": "middle" },
    points.length === 0 ? "No figures in this time" : "None measured in this time"
  )
  return [...levels, ...times, ...mark, ...lines, ...values.length === 0 ? [note] : []]
}

const parts = CHARTS.map((chart) => ({
  chart,
  caption: h("figcaption"),
  legend: h("div", { class: "legend" }),
  image: svg("svg", { "role": "img", "aria-label": `${chart.title} over time, ${chart.unit}` })
}))

const draw = (): void => {
  const marked = view.points.find(({ at }) => at === cursor)
  const shown = marked ?? view.points.findLast(({ at }) => view.now - at <= GAP)
  for (const { caption, chart, image, legend } of parts) {
    const box = image.getBoundingClientRect()
    if (box.width === 0) return
    const when = marked === undefined ? "" : `${clock(marked.at)} · `
    patch(caption, chart.title, h("span", { class: "dim" }, when + chart.unit))
    patch(legend, ...chart.series.map(([field, label, style]) => {
      const value = shown?.[field] ?? null
      const name = field !== "load" ? label : view.isTotal ? "of the busiest worker" : "mean of its processes"
      return h("span", { class: style }, h("b", {}, value === null ? NONE : chart.show(value)), ` ${name}`)
    }))
    patch(image, ...plot(chart, box, marked))
  }
}

const moveTo = (point: Point | undefined): void => {
  cursor = point?.at
  draw()
}

export const start = (): void => {
  const charts = byId("charts")
  for (const { caption, image, legend } of parts) {
    charts.append(h("figure", { class: "card", tabindex: 0 }, caption, legend, image))
    image.addEventListener("pointermove", ({ clientX }) => {
      const box = image.getBoundingClientRect()
      const at = view.now - (box.right - RIGHT - clientX) / (box.width - LEFT - RIGHT) * view.span
      const [nearest] = view.points.toSorted((a, b) => Math.abs(a.at - at) - Math.abs(b.at - at))
      moveTo(nearest && Math.abs(nearest.at - at) < view.span / 20 ? nearest : undefined)
    })
    image.addEventListener("pointerleave", () => moveTo(undefined))
  }
  charts.addEventListener("focusout", () => moveTo(undefined))
  charts.addEventListener("keydown", (event) => {
    const { points } = view
    const found = points.findIndex(({ at }) => at === cursor)
    const index = found < 0 ? points.length : found
    const to = { ArrowLeft: Math.max(index - 1, 0), ArrowRight: index + 1, Escape: -1 }[event.key]
    if (to === undefined || event.altKey || event.metaKey) return
    event.preventDefault()
    moveTo(points[to])
  })
  new ResizeObserver(draw).observe(document.documentElement)
}

export const show = (next: View): void => {
  view = { ...next, points: next.points.filter(({ at }) => at >= next.now - next.span) }
  draw()
}
