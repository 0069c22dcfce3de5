/** Writes lines to a file or a stream in batches. When the disk is slow or full it drops lines, and never blocks. */
import * as Effect from "effect/Effect"
import { appendFile, mkdirSync } from "node:fs"
import { dirname } from "node:path"

export interface Writer {
  readonly write: (line: string) => void
  readonly flush: Effect.Effect<void>
}

export type Target = (text: string, done: (error?: Error | null) => void) => void

export interface LossListener {
  /** Called at the first loss. */
  readonly onLoss: (why: string) => void
  /** Called when lines are written again. */
  readonly onRecovery: (lost: number) => void
}

/** Characters that may wait for the target. */
export const MAX_WAITING = 4 * 1024 * 1024

export const FILE_MODE = 0o640

/** Opened anew for each batch, so logrotate needs no signal. A folder of the pool's own is made again if it is gone. */
export const file = (path: string, ownsFolder: boolean = false): Target => (text, done) =>
  appendFile(path, text, { mode: FILE_MODE }, (error) => {
    if (error?.code !== "ENOENT" || !ownsFolder) return done(error)
    try {
      mkdirSync(dirname(path), { recursive: true })
    } catch (error) {
      return done(error as Error)
    }
    file(path)(text, done)
  })

export const make = (target: Target, listener: LossListener): Writer => {
  const idle = Effect.unsafeMakeLatch(true)
  let waiting: Array<string> = []
  let size = 0
  let isBusy = false
  let lost = 0
  // Reports are lines too, and may come back to this very writer.
  const lose = (count: number, why: string): void => {
    if (lost === 0) setImmediate(listener.onLoss, why)
    lost += count
  }
  const next = (): void => {
    const batch = waiting
    const lostBefore = lost
    waiting = []
    size = 0
    isBusy = batch.length > 0
    if (!isBusy) return idle.unsafeOpen()
    target(`${batch.join("\n")}\n`, (error) => {
      if (error) {
        lose(batch.length, error.message)
      } else if (lost > 0 && lost === lostBefore) {
        setImmediate(listener.onRecovery, lost)
        lost = 0
      }
      next()
    })
  }
  return {
    write: (line) => {
      if (size > MAX_WAITING) return lose(1, "lines come faster than they can be written")
      waiting.push(line)
      size += line.length + 1
      if (isBusy) return
      isBusy = true
      idle.unsafeClose()
      queueMicrotask(next)
    },
    flush: idle.await.pipe(Effect.timeout("2 seconds"), Effect.interruptible, Effect.ignore)
  }
}
