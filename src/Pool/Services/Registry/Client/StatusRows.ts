/** Statuses as the rows of `bkpr top` and of the dashboard. */
import { round } from "../../../../Worker/Monitoring/RateSampler.js"
import { keyOf, type PoolState, type Totals, type WorkerStatus } from "../RegistryContract.js"
import { byClass, quantile, totalsOf } from "./StatusTotals.js"

/** As `--json` prints it: `mem` in KiB, latencies in milliseconds, and null where nothing was reported. */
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

type Process = PoolState["processes"][number] & Pick<WorkerStatus, "host" | "pool">

export const rowOf = (name: string, statuses: ReadonlyArray<WorkerStatus>, processes: ReadonlyArray<Process>): Row => {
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

/** Workers that are down have no status. Their rows come from their pools' statuses. */
export const rowsOf = (statuses: ReadonlyArray<WorkerStatus>, list: boolean): Array<Row> => {
  const processes = statuses.flatMap(({ _bkpr, host, pool }) =>
    _bkpr?.pool?.processes.map((each) => ({ ...each, host, pool })) ?? []
  )
  if (!list) {
    const groups = byClass(statuses)
    return [...new Set([...groups.keys(), ...processes.map((each) => each.class)])]
      .map((name) => rowOf(name, groups.get(name) ?? [], processes.filter((each) => each.class === name)))
  }
  const silent = new Map(processes.map((each, index) => [keyOf({ ...each, pid: each.pid ?? -index }), each]))
  const processRow = (of: Process | WorkerStatus, status: Array<WorkerStatus>, process?: Process): Row =>
    ({ ...rowOf(of.class, status, process ? [process] : []), host: of.host, pool: of.pool, pid: of.pid ?? null })
  const rows = statuses.map((status) => {
    const process = silent.get(keyOf(status))
    silent.delete(keyOf(status))
    return processRow(status, [status], process)
  })
  return [...rows, ...[...silent.values()].map((process) => processRow(process, [], process))]
}
