/** Formats figures and times as text. */

export const NONE = "–"

export const figure = (value: number): string =>
  value.toLocaleString("en", { maximumFractionDigits: value < 1 ? 2 : value < 100 ? 1 : 0 })

export const duration = (millis: number): string =>
  millis >= 1000 ? `${figure(millis / 1000)} s` : `${figure(millis)} ms`

export const percent = (value: number): string => `${Math.round(value)}%`

export const size = (kib: number): string =>
  kib >= 10 * 2 ** 20 ? `${figure(kib / 2 ** 20)} GiB` : `${figure(Math.round(kib / 1024))} MiB`

export const count = (amount: number, noun: string, plural: string = `${noun}s`): string =>
  `${figure(amount)} ${amount === 1 ? noun : plural}`

export const processes = (amount: number): string => count(amount, "process", "processes")

export const age = (millis: number): string => {
  const seconds = Math.max(millis, 0) / 1000
  const units = [[86_400, "d"], [3600, "h"], [60, "min"]] as const
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "s"]
  return `${Math.floor(seconds / length)} ${unit}`
}

/** `HH:MM:SS`, in the browser's zone. */
export const clock = (at: number): string => new Date(at).toTimeString().slice(0, 8)

export const byName = (a: string, b: string): number => a.localeCompare(b, "en", { numeric: true })
