/** Under `--watch`, processes that load Effect and this package ahead of the next save, and wait for a worker. */
import type { ChildProcess } from "node:child_process"

/** Each takes about 75 MiB. */
const MAX_SPARES = 8

export interface Spare {
  /** All that was fixed when the process started. It serves only a launch with the same key. */
  readonly key: string
  readonly fork: () => ChildProcess
}

const ignore = (): void => {}

export class SpareProcesses {
  private waiting: Array<{ readonly key: string, readonly child: ChildProcess }> = []

  take(key: string): ChildProcess | undefined {
    const index = this.waiting.findIndex((spare) => spare.key === key && spare.child.connected)
    return index < 0 ? undefined : this.waiting.splice(index, 1)[0]!.child.off("message", ignore)
  }

  /** Starts those that are missing, and ends all others. One that fails is not missed: its launch forks as usual. */
  keep(wanted: ReadonlyArray<Spare>): void {
    const kept = wanted.slice(0, MAX_SPARES).flatMap(({ fork, key }) => {
      try {
        return { key, child: (this.take(key) ?? fork().on("error", ignore)).on("message", ignore) }
      } catch {
        return []
      }
    })
    for (const { child } of this.waiting) child.kill("SIGKILL")
    this.waiting = kept
  }
}
