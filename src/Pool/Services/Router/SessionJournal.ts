/**
 * An append-only log of the logins and logouts since the session file was last saved.
 *
 * Without it, a crash of the only router would undo recent logouts. The routers of a pool append to one segment, a
 * file of its own, for each minute. A segment is removed once a later save includes its changes.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { appendFileSync, mkdirSync } from "node:fs"
import { readdir, readFile, rm, stat } from "node:fs/promises"
import { basename, dirname, join } from "node:path"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { CacheError } from "../../../Worker/Cache/CacheError.js"
import { ifMissing } from "../../../Worker/Cache/CacheFile.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"
import * as EntryVersion from "../../../Worker/Cache/EntryVersion.js"
import { forkForever } from "../../../Worker/internal/Scheduling.js"

const RETRY_EVERY = "1 second"
const LOG_EVERY_MILLIS = 30_000

/** Bounds the work of an attempt that fails. */
const ROWS_PER_WRITE = 1_000

/** Finds the key in a damaged line, unless what follows the key shows that the line was a login. */
const MAYBE_LOGOUT = /^\["(\w{16,23})(?:$|"(?!,\[))/

const minuteOf = (millis: number): number => Math.floor(millis / 60_000)

interface Segment {
  readonly path: string
  readonly minute: number
}

/** Oldest first. */
const segmentsOf = async (file: string): Promise<Array<Segment>> => {
  const names = await readdir(dirname(file)).catch(ifMissing(() => []))
  return names.flatMap((name) => {
    const [, base, minute] = /^(.*)\.(\d+)\.journal$/.exec(name) ?? []
    return base === basename(file) ? [{ path: join(dirname(file), name), minute: Number(minute) }] : []
  }).sort((a, b) => a.minute - b.minute)
}

/** A device, which may never end, counts as one damaged line. */
const linesOf = async (path: string): Promise<Array<string>> =>
  (await stat(path)).isFile() ? (await readFile(path, "utf8")).split("\n") : ["?"]

const readSegments = async (file: string): Promise<{ rows: Array<CacheProtocol.Row>, damage: Array<string> }> => {
  const rows: Array<CacheProtocol.Row> = []
  const damage: Array<string> = []
  const maybeEnded = new Set<string>()
  for (const { path } of await segmentsOf(file)) {
    let damaged = 0
    for (const line of await linesOf(path).catch(ifMissing(() => []))) {
      const row = CacheProtocol.toRow(CacheProtocol.parse(line))
      if (row !== undefined) {
        rows.push(row)
        maybeEnded.delete(row.key)
      } else if (line !== "") {
        const key = MAYBE_LOGOUT.exec(line)?.[1]
        if (key !== undefined) maybeEnded.add(key)
        damaged++
      }
    }
    if (damaged > 0) damage.push(`The journal ${path} is damaged: ${damaged} of its lines cannot be read.`)
  }
  const time = Date.now() / 1000
  const version = EntryVersion.dated(1, time)
  for (const key of maybeEnded) rows.push({ key, value: null, version, time, writer: undefined })
  return { rows, damage }
}

/** A damaged line is logged. Where it may be a logout and its client id can be read, that session is ended. */
export const readJournal = (file: string): Effect.Effect<Array<CacheProtocol.Row>, CacheError> =>
  Effect.gen(function* () {
    const { damage, rows } = yield* Effect.tryPromise({
      try: () => readSegments(file),
      catch: (cause) =>
        new CacheError({ reason: "File", message: `Cannot read the journal of ${file}: ${String(cause)}` })
    })
    for (const what of damage) {
      yield* Effect.logError(
        `${what} A session whose logout can still be made out is ended; any other logout in them is undone. `
          + `To end every session, stop all routers and delete ${file} and its journals.`
      )
    }
    return rows
  })

/**
 * Runs `save`, and then removes the segments that were complete before it began. Recent ones stay, since another
 * router may yet replace the session file with a save that it began earlier.
 */
export const pruneJournalAround = async (file: string, save: () => Promise<void>): Promise<void> => {
  const sizeOf = (path: string): Promise<number> => stat(path).then(({ size }) => size, () => NaN)
  const minute = minuteOf(Date.now())
  // A segment from the future is old too: it was written before the wall clock was set back.
  const old = (await segmentsOf(file).catch(() => [])).filter((each) => Math.abs(each.minute - minute) >= 2)
  const sizes = await Promise.all(old.map(({ path }) => sizeOf(path)))
  await save()
  for (const [index, { path }] of old.entries()) {
    if (await sizeOf(path) === sizes[index]) await rm(path, { force: true })
  }
}

export class SessionJournal {
  /** The sessions whose change is not written yet. Each is listed once, so this never outgrows the table. */
  private readonly unwritten: Set<string> = new Set()
  private isFailing: boolean = false
  private isFlushScheduled: boolean = false
  private readonly throttle: LogThrottle = new LogThrottle(LOG_EVERY_MILLIS)

  constructor(
    private readonly file: string,
    /** Gives the fields of a session's row. */
    private readonly print: (key: string) => string | undefined,
    private readonly log: (line: Effect.Effect<void>) => void
  ) {}

  /** Retries failed writes in the background, and once more at the end of the scope. */
  get start(): Effect.Effect<void, never, Scope.Scope> {
    const flush = Effect.sync(() => this.flush())
    return Effect.zipRight(Effect.addFinalizer(() => flush), forkForever(Effect.delay(flush, RETRY_EVERY)))
  }

  /** Writes the session's row in this turn of the event loop, or as soon as the disk takes it. */
  add(key: string): void {
    this.unwritten.add(key)
    if (this.isFlushScheduled || this.isFailing) return
    this.isFlushScheduled = true
    setImmediate(() => this.flush())
  }

  /** Writes all that waits. Returns the error's code where it cannot. */
  flush(): string | undefined {
    this.isFlushScheduled = false
    try {
      while (this.unwritten.size > 0) this.writeSome()
    } catch (cause) {
      this.onFailed(cause)
      return (cause as NodeJS.ErrnoException).code ?? "unknown error"
    }
    if (this.isFailing) this.log(Effect.logInfo(`The journal of ${this.file} is complete again`))
    this.isFailing = false
    this.throttle.endPeriod()
    return undefined
  }

  private writeSome(): void {
    const keys: Array<string> = []
    let text = ""
    for (const key of this.unwritten) {
      const fields = this.print(key)
      // The line break comes first, so that a line that was cut short does not spoil the next.
      if (fields !== undefined) text += `\n[${fields}]`
      if (keys.push(key) === ROWS_PER_WRITE) break
    }
    if (this.isFailing) mkdirSync(dirname(this.file), { recursive: true, mode: 0o700 })
    appendFileSync(`${this.file}.${minuteOf(Date.now())}.journal`, text, { mode: 0o600 })
    for (const key of keys) this.unwritten.delete(key)
  }

  private onFailed(cause: unknown): void {
    this.isFailing = true
    if (!this.throttle.allows()) return
    for (const key of this.unwritten) if (this.print(key) === undefined) this.unwritten.delete(key)
    this.log(Effect.logError(
      `Cannot write the journal of ${this.file}: ${String(cause)}. Until it can, a crash undoes logins and logouts.`
    ))
  }
}
