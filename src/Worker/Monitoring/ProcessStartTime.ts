/** The time at which this process started. It changes only when the system's clock has been stepped. */

/** Less than this is drift, or the jitter of reading two clocks. */
const STEP_MILLIS = 1_000

let origin = Math.round(performance.timeOrigin)

/** When this process started, in milliseconds since the epoch, by the wall clock as it is set now. */
export const startedAt = (): number => {
  const actual = Math.round(Date.now() - performance.now())
  if (Math.abs(actual - origin) > STEP_MILLIS) origin = actual
  return origin
}
