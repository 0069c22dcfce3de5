/** Counts the accepted requests that this process has dropped because it was stopping, for `bkpr stop` to report. */

let count = 0

export const add = (requests: number): void => void (count += requests)

export const total = (): number => count
