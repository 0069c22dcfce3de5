/** The page's Overview: the charts, the tables, and the controls that select what they show. */
import { type Fleet, MAX_POINTS, type Point, type State } from "../ApiTypes.js"
import * as Charts from "./Charts.js"
import { byId, h, onButton, patch } from "./Dom.js"
import { byName, count, processes } from "./Format.js"
import * as Tables from "./Tables.js"

const picker = byId<HTMLSelectElement>("worker")
const range = byId<HTMLSelectElement>("range")

/** Empty for all. */
let worker = ""
let points: ReadonlyArray<Point> = []
let order: Tables.Order = { field: "class", isReversed: false }
let fleet: Fleet | undefined
let now = Date.now()
let clockStep = 0
let refetch = (): void => {}

const draw = (): void => {
  const names = new Set([...fleet?.workers.map((row) => row.class) ?? [], worker].filter(Boolean).sort(byName))
  patch(picker, h("option", { value: "" }, "All workers"), ...[...names].map((value) => h("option", { value }, value)))
  if (picker.value !== worker) picker.value = worker
  Charts.show({ points, now, span: Number(range.value) * 60_000, isTotal: worker === "" })
  const empty = (noun: string): HTMLElement => h("p.empty", `No ${noun} has reported.`)
  patch(byId("workers"), fleet?.workers.length ? Tables.workers(fleet, order, worker) : empty("worker"))
  patch(byId("pools"), fleet?.pools.length ? Tables.pools(fleet, now) : empty("pool"))
  const down = fleet?.workers.filter((row) => row.count === 0).length ?? 0
  patch(
    byId("summary"),
    fleet && [
      count(fleet.pools.filter(({ name }) => !name.startsWith("(standalone")).length, "pool"),
      processes(fleet.workers.reduce((sum, row) => sum + row.count, 0)),
      count(fleet.services.filter(({ workers }) => workers > 0).length, "service")
    ].join(" · "),
    down > 0 && h("b.bad", ` · ${count(down, "worker")} down`)
  )
}

export const query = (): { worker: string, since: string } => ({ worker, since: String(points.at(-1)?.at ?? 0) })

/** The points stay here, so an open page keeps its charts through a restart of its server. */
export const show = (state: State, asked: ReturnType<typeof query>): void => {
  const { since } = query()
  if (points.length > 0 && (state.clockStep !== clockStep || state.now < Number(since))) {
    // The server's clock was set, so these points are on another time axis than its own.
    points = []
    refetch()
  } else if (asked.worker === worker && asked.since === since) {
    points = [...points, ...state.history].slice(-MAX_POINTS)
  }
  clockStep = state.clockStep
  fleet = state.fleet ?? fleet
  now = state.now
  draw()
}

export const start = (refresh: () => void): void => {
  const choose = (name: string): void => {
    worker = name
    points = []
    draw()
    refresh()
  }
  refetch = refresh
  Charts.start()
  picker.addEventListener("change", () => choose(picker.value))
  range.addEventListener("change", draw)
  onButton(byId("workers"), ({ name, value }) => {
    if (name === "chart") choose(value === worker ? "" : value)
    else order = { field: value as Tables.Field, isReversed: value === order.field && !order.isReversed }
    draw()
  })
}
