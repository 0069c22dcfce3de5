/** Draws six charts on one time axis, with one cursor that the pointer or the arrow keys move. */
import uPlot from "uplot"
import { type Figures, type Point, POINT_MILLIS } from "../ApiTypes.js"
import { byId, h, patch } from "./Dom.js"
import { clock, duration, figure, NONE, percent, size } from "./Format.js"

interface Chart {
  readonly title: string
  readonly unit: string
  /** A color is the name of a variable of style.css. */
  readonly series: ReadonlyArray<readonly [field: keyof Figures, label: string, color: string]>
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
  { title: "Errors", unit: "per second", series: [["err", "errors", "bad"]], show: figure, least: 2 },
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

/** A longer wait between two points is drawn as a gap. */
const GAP = POINT_MILLIS * 2.5

export interface View {
  readonly points: ReadonlyArray<Point>
  readonly now: number
  readonly span: number
  readonly isTotal: boolean
}

let view: View = { points: [], now: 0, span: 1, isTotal: true }
/** The time of the point that the cursor is on. */
let cursor: number | undefined

/** A canvas cannot use CSS variables, so each drawing reads them. */
const css = (name: string, alpha: string = "") => (): string =>
  getComputedStyle(document.body).getPropertyValue(`--${name}`).trim() + alpha

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 })

const AXIS: uPlot.Axis = { stroke: css("dim"), font: "11px system-ui, sans-serif", gap: 6, ticks: { show: false } }

/** A value between two gaps has no line, so it gets a dot. */
const loneValues: uPlot.Series.Points.Filter = ({ data }, series) =>
  [...data[series]!].flatMap((_, index, all) => (all[index - 1] ?? all[index + 1] ?? null) === null ? index : [])

const plotOf = ({ least, series }: Chart, image: HTMLElement): uPlot =>
  new uPlot({
    width: 0,
    height: 0,
    ms: 1,
    padding: [10, 24, 0, 0],
    legend: { show: false },
    cursor: { y: false },
    scales: { y: { range: (_, __, most) => uPlot.rangeNum(0, Math.max(least, most), 0, true) } },
    axes: [
      { ...AXIS, size: 20, space: 60, grid: { show: false }, values: [[60_000, "{HH}:{mm}"], [1, "{HH}:{mm}:{ss}"]] },
      { ...AXIS, size: 34, grid: { stroke: css("line"), width: 1 }, values: (_, ticks) => ticks.map(compact.format) }
    ],
    series: [{}, ...series.map(([, , color]) => ({
      stroke: css(color),
      width: 1.75,
      ...color === "second" ? { dash: [4 * devicePixelRatio, 3 * devicePixelRatio] } : { fill: css(color, "1a") },
      points: { show: false, size: 4, fill: css(color), filter: loneValues }
    }))]
  }, undefined, image)

const parts = CHARTS.map((chart) => {
  const image = h("div.plot", { "role": "img", "aria-label": `${chart.title} over time, ${chart.unit}` })
  return { chart, caption: h("figcaption"), legend: h("div.legend"), image, plot: plotOf(chart, image) }
})

const draw = (): void => {
  const { isTotal, now, points, span } = view
  const marked = points.find(({ at }) => at === cursor)
  const shown = marked ?? points.findLast(({ at }) => now - at <= GAP)
  // A row with no figures makes the gap.
  const rows = points.flatMap((point, index): Array<Partial<Point>> =>
    point.at - (points[index - 1] ?? point).at > GAP ? [{ at: point.at - POINT_MILLIS }, point] : [point])
  for (const { caption, chart: { perUnit = 1, series, show, title, unit }, image, legend, plot } of parts) {
    if (image.clientWidth === 0) return
    patch(caption, title, h("span.dim", marked ? `${clock(marked.at)} · ${unit}` : unit))
    patch(legend, ...series.map(([field, label, color]) => {
      const value = shown?.[field] ?? null
      const name = field !== "load" ? label : isTotal ? "of the busiest worker" : "mean of its processes"
      return h("span", { "data-color": color }, h("b", value === null ? NONE : show(value)), ` ${name}`)
    }))
    const lines = series.map(([field]) => rows.map(({ [field]: value = null }) => value && value / perUnit))
    const note = points.length === 0 ? "No figures in this time" : "None measured in this time"
    image.dataset.note = lines.flat().every((value) => value === null) ? note : ""
    plot.batch(() => {
      plot.setSize({ width: image.clientWidth, height: image.clientHeight })
      plot.setData([rows.map(({ at }) => at!), ...lines])
      plot.setScale("x", { min: now - span, max: now })
    })
    plot.setCursor({ left: marked ? plot.valToPos(marked.at, "x") : -10, top: 0 })
  }
}

const moveTo = (point: Point | undefined): void => {
  cursor = point?.at
  draw()
}

export const start = (): void => {
  const charts = byId("charts")
  for (const { caption, image, legend, plot } of parts) {
    charts.append(h("figure.card", { tabindex: 0 }, caption, legend, image))
    // uPlot's own cursor follows only a mouse, and keeps its place instead of its point when the axis moves.
    image.addEventListener("pointermove", ({ clientX }) => {
      const at = plot.posToVal(clientX - plot.over.getBoundingClientRect().left, "x")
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
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw)
}

export const show = (next: View): void => {
  view = { ...next, points: next.points.filter(({ at }) => at >= next.now - next.span) }
  draw()
}
