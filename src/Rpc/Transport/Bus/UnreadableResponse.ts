/** A response that cannot be parsed. Its call need not time out, where its first or last bytes name it. */

/** How many bytes at each end are searched. */
export const END_BYTES = 128

// The members may come in any order, as Perl's do, so the id is either before the result or after it.
const ID_FIRST = /^\s*\{\s*(?:"jsonrpc"\s*:\s*"2\.0"\s*,\s*)?"id"\s*:\s*"?(\d+)"?\s*,/
const ID_LAST = /,\s*"id"\s*:\s*"?(\d+)"?\s*(?:,\s*"jsonrpc"\s*:\s*"2\.0"\s*)?\}\s*$/

const idIn = (pattern: RegExp, bytes: Uint8Array): number | undefined => {
  const digits = pattern.exec(String.fromCharCode(...bytes))?.[1]
  return digits === undefined ? undefined : Number(digits)
}

export const idAtStart = (bytes: Uint8Array): number | undefined => idIn(ID_FIRST, bytes.subarray(0, END_BYTES))

export const idAtEnd = (bytes: Uint8Array): number | undefined => idIn(ID_LAST, bytes.subarray(-END_BYTES))

export class UnreadableResponse {
  constructor(
    readonly tag: "MessageTooLarge" | "InvalidResponse",
    readonly why: string,
    readonly id: number | undefined
  ) {}
}
