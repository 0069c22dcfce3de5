// The figures as Markdown tables and a chart.
import type { Comparison } from "./Comparison.js"
import type { Figures } from "./Contenders.js"
import type { Scaling } from "./Scaling.js"

export const whole = (value: number): string => Math.round(value).toLocaleString("en")
const fine = (value: number): string => Number.isNaN(value) ? "" : value.toFixed(value < 10 ? 2 : 0)

const table = (head: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): string =>
  [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n")

export const rates = (title: string, figures: Record<string, Figures>): string =>
  table(
    [title, "A second", "Spread", "p50 ms", "p99 ms", "CPU µs: caller, worker, broker"],
    Object.entries(figures).map((
      [name, { brokerCpu, callerCpu, gatewayCpu, highest, lowest, p50, p99, perSecond, workerCpu }]
    ) => [
      name,
      whole(perSecond),
      `${whole(lowest)}–${whole(highest)}`,
      fine(p50),
      fine(p99),
      [callerCpu, workerCpu, brokerCpu, gatewayCpu].filter(Number.isFinite).map(whole).join(", ")
    ])
  )

const withInFlight = ({ calls }: Comparison, count: number): Record<string, Figures> =>
  Object.fromEntries(
    Object.entries(calls).flatMap(([name, figures]) =>
      name.endsWith(`, ${count}`) ? [[name.slice(0, name.lastIndexOf(",")), figures]] : []
    )
  )

export const ofComparison = (comparison: Comparison): string =>
  [
    rates("One at a time", withInFlight(comparison, 1)),
    rates("64 in flight", withInFlight(comparison, 64)),
    ...Object.keys(comparison.echoes).length === 0 ? [] : [rates("Echo, 64 in flight", comparison.echoes)],
    table(
      ["Worker after load", "MiB"],
      Object.entries(comparison.workerMiB).map(([name, size]) => [name, whole(size)])
    ),
    table(["Ratio", "Measured"], Object.entries(comparison.ratios).map(([key, ratio]) => [`\`${key}\``, fine(ratio)]))
  ].join("\n\n")

export const ofScaling = ({ loads, sizing }: Scaling): string =>
  [
    rates("Load", loads),
    rates("Sizing", { [`25 ms handler, one worker of ${whole(sizing.workerMiB)} MiB`]: sizing })
  ].join("\n\n")

export const ofStartUp = (times: Record<string, number>): string =>
  table(["Start-up", "ms"], Object.entries(times).map(([name, millis]) => [name, whole(millis)]))

export const chart = (comparison: Comparison): string => {
  const [ROW, LEFT, WIDTH] = [22, 250, 360]
  let y = 8
  const parts = ([[1, "one at a time"], [64, "64 in flight"]] as const).flatMap(([count, title]) => {
    const rows = Object.entries(withInFlight(comparison, count)).sort(([, a], [, b]) => b.perSecond - a.perSecond)
    const scale = WIDTH / Math.max(...rows.map(([, { highest }]) => highest))
    const x = (rate: number): number => Math.round(rate * scale)
    const heading = `<text x="12" y="${
      (y += ROW + 8) - 10
    }" font-weight="bold">Calls a second, ${title} (median and range)</text>`
    return [
      heading,
      ...rows.map(([name, { highest, lowest, perSecond }]) => {
        const top = (y += ROW) - ROW
        return `<text x="${LEFT - 8}" y="${top + 13}" text-anchor="end">${name}</text>`
          + `<rect x="${LEFT}" y="${top}" width="${x(perSecond)}" height="17" fill="${
            name.startsWith("effect") ? "#e8a317" : "#a9b1bc"
          }"/>`
          + `<path d="M${LEFT + x(lowest)} ${top + 8.5}H${LEFT + x(highest)}" stroke="#222"/>`
          + `<text x="${LEFT + x(highest) + 6}" y="${top + 13}">${whole(perSecond)}</text>`
      })
    ]
  })
  return `<svg xmlns="http://www.w3.org/2000/svg" width="680" height="${
    y + 10
  }" font-family="sans-serif" font-size="12" fill="#222">\n`
    + `<rect width="100%" height="100%" fill="#fff"/>\n${parts.join("\n")}\n</svg>\n`
}
