// Sets what the callers saw against what the workers ran.
import type { Endings } from "./caller.js"

export interface Tally {
  calls: number
  /** By ending. */
  readonly endings: Record<string, number>
  ranTwice: number
}

export interface Audit {
  readonly idempotent: Tally
  readonly plain: Tally
  /** Each broken promise, with how often it was broken. */
  readonly violations: Record<string, number>
}

/** `runs` has a line `CALLER NUMBER` for each start of a handler. Only a broker that `redelivers` may repeat one. */
export const audit = (callers: Record<string, Endings>, runs: string, redelivers: boolean): Audit => {
  const ran = new Map<string, number>()
  for (const line of runs.split("\n")) ran.set(line, (ran.get(line) ?? 0) + 1)
  const tally = (): Tally => ({ calls: 0, endings: {}, ranTwice: 0 })
  const result: Audit = { idempotent: tally(), plain: tally(), violations: {} }
  const count = (counts: Record<string, number>, key: string): void => void (counts[key] = (counts[key] ?? 0) + 1)

  for (const [caller, all] of Object.entries(callers)) {
    for (const [number, endings] of all.entries()) {
      const isIdempotent = number % 2 === 0
      const [ending = "nothing"] = endings
      const times = ran.get(`${caller} ${number}`) ?? 0
      const own = isIdempotent ? result.idempotent : result.plain
      own.calls++
      count(own.endings, ending)
      if (times > 1) own.ranTwice++
      if (endings.length !== 1) count(result.violations, `a call ended ${endings.length} times`)
      if (ending === "wrong") count(result.violations, "a call got another's result")
      if (ending === "ok" && times === 0) count(result.violations, "a call succeeded and never ran")
      if (isIdempotent && ending !== "ok")
        count(result.violations, `an idempotent call of ${caller} ended in ${ending}`)
      if (!isIdempotent && times > 1 && !redelivers) count(result.violations, "a plain call ran twice")
    }
  }
  return result
}
