const TRIPLES: ReadonlyArray<string> = Array.from({ length: 1000 }, (_, index) => `${index}`.padStart(3, "0"))

/** `${value}`. V8 caches the text of each number, which keeps that of every call's id alive until it is old. */
export const digits = (value: number): string =>
  value >= 1000 && value <= 0x7fffffff && Number.isInteger(value)
    ? digits((value / 1000) | 0) + TRIPLES[value % 1000]!
    : `${value}`
