/** Keeps the last hour of the charts' points, on a monotonic clock, for the whole bus and for each worker. */
import { MAX_POINTS, type Point, POINT_MILLIS, type Worker } from "./ApiTypes.js"

export const MAX_SERIES = 200

export class ChartHistory {
  private readonly byClass: Map<string, Array<Point>> = new Map()

  add(at: number, rows: ReadonlyArray<Worker>): void {
    for (const [name, points] of this.byClass) {
      while (points.length > 0 && points[0]!.at <= at - MAX_POINTS * POINT_MILLIS) points.shift()
      if (points.length === 0) this.byClass.delete(name)
    }
    for (const { class: name, cps, cpu, err, load, mem, nps, p50, p99 } of rows) {
      if (!this.byClass.has(name) && this.byClass.size < MAX_SERIES) this.byClass.set(name, [])
      this.byClass.get(name)?.push({ at, cps, cpu, err, load, mem, nps, p50, p99 })
    }
  }

  since(name: string, at: number): Array<Point> {
    return this.byClass.get(name)?.filter((point) => point.at > at) ?? []
  }
}
