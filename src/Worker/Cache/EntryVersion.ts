/**
 * The version number of an entry: a count of its writes, which may have a date in its upper digits.
 *
 * Perl's members send no dump on a single bus, so they may hold a count that we never received, and they discard any
 * lower one. So our first write of a key after a sync is dated, which puts it above any plain count. The lower digits
 * go on counting, which still shows whether two writes were concurrent: made without knowledge of each other.
 */

const COUNTS = 10_000
const TICKS_A_SECOND = 100

/** No count gets this far. */
const FIRST_DATED = 1e12

export const countOf = (version: number): number => version % COUNTS

export const isDated = (version: number): boolean => version >= FIRST_DATED

/** The lowest version that is dated at that time. It is a safe integer until the year 2255. */
export const firstAt = (seconds: number): number => Math.floor(seconds * TICKS_A_SECOND) * COUNTS

/** The version's count, dated at that time. It never lowers a version. */
export const dated = (version: number, seconds: number): number =>
  Math.max(firstAt(seconds) + countOf(version), version)

/** Whether `high` is above `low` by its date alone, so that its writer cannot have known `low`. */
export const areConcurrent = (low: number, high: number): boolean =>
  isDated(high) && high - low > COUNTS / 2 && countOf(high) <= countOf(low)

/** The date of `high` with the count of `low`. */
export const joined = (low: number, high: number): number => high - countOf(high) + countOf(low)
