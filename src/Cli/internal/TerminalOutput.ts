/** What the commands print. Whatever came over the bus goes through `printable` first. */
import * as Effect from "effect/Effect"
import { printable } from "../../Bus/internal/SafeText.js"
import { display } from "../../Rpc/Codec/Json/Stringify.js"

/** Waits until the text is written, so that a slow reader slows the command down. */
export const print = (text: string): Effect.Effect<void> =>
  Effect.async((resume) => void process.stdout.write(`${text}\n`, () => resume(Effect.void)))

export const printProgress = (text: string): void => void process.stdout.write(`${printable(text)}\n`)

/** A remark on stderr. */
export const note = (text: string): Effect.Effect<void> =>
  Effect.sync(() => void process.stderr.write(`bkpr: ${printable(text)}\n`))

/** The escapes of `printable` are JSON's too. */
export const toJson = (value: unknown, indent: number = 0): string =>
  display(value, indent).split("\n").map(printable).join("\n")

export const paint = (code: string, text: string): string =>
  process.stdout.isTTY && !process.env.NO_COLOR ? `\x1b[${code}m${text}\x1b[0m` : text

export const count = (amount: number, noun: string): string => `${amount} ${noun}${amount === 1 ? "" : "s"}`
