/** Loads and saves a cache's file: a line that names the format, a line for each row, and a line that counts them. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { mkdir, open, rename, rm } from "node:fs/promises"
import { dirname } from "node:path"
import { isObject } from "../../Rpc/Codec/RpcMessage.js"
import { forkForever } from "../internal/Scheduling.js"
import { CacheError } from "./CacheError.js"
import * as CacheProtocol from "./CacheProtocol.js"
import type { EntryTable } from "./EntryTable.js"
import * as TempFiles from "./TempFiles.js"

const FORMAT = "effect-beekeeper shared cache"
const VERSION = 1

const WRITE_LENGTH = 256 * 1024

const SAVE_EVERY = "30 seconds"

/** A full disk, a used-up quota and a limit on the size of files. These are temporary, unlike a wrong path. */
const NO_ROOM: ReadonlySet<unknown> = new Set(["ENOSPC", "EDQUOT", "EFBIG"])

const codeOf = (error: unknown): unknown => (error as NodeJS.ErrnoException).code

/** For a promise's `catch`: recovers from a missing file or folder, and from nothing else. */
export const ifMissing = <A>(recover: () => A | Promise<A>) => (error: unknown): A | Promise<A> =>
  codeOf(error) === "ENOENT" ? recover() : Promise.reject(error)

const failure = (verb: string, file: string) => (cause: unknown): CacheError =>
  new CacheError({
    reason: "File",
    message: `Cannot ${verb} the saved cache ${file}: ${cause instanceof Error ? cause.message : String(cause)}`
  })

const refuse = (why: string): never => {
  throw new Error(`${why}. It is left as it is; move it away to start without it.`)
}

type OnRow = (row: CacheProtocol.Row) => void

/** Checks the first line, and with `onRow` all the rest. A missing file is an empty cache. */
const read = async (file: string, name: string, onRow?: OnRow): Promise<void> => {
  const handle = await open(file).catch(ifMissing(() => undefined))
  if (handle === undefined) return
  try {
    // A device may never end.
    if (!(await handle.stat()).isFile()) refuse("it is some other kind of file")
    let number = 0
    let isComplete = false
    for await (const line of handle.readLines({ autoClose: false })) {
      const json = CacheProtocol.parse(line)
      const row = CacheProtocol.toRow(json)
      if (++number === 1) {
        if (!isObject(json) || json.format !== FORMAT) return refuse("it is some other kind of file")
        if (json.version !== VERSION)
          refuse(`its format is version ${Number(json.version)}, and this release reads ${VERSION}`)
        if (json.name !== name) refuse("it holds another cache")
        if (onRow === undefined) return
      } else if (row !== undefined && !isComplete) onRow?.(row)
      else if (isObject(json) && json.rows === number - 2) isComplete = true
      else refuse(`line ${number} is damaged`)
    }
    if (!isComplete) refuse("it is cut short")
  } finally {
    await handle.close()
  }
}

export const load = (file: string, name: string, onRow: OnRow): Effect.Effect<void, CacheError> =>
  Effect.tryPromise({ try: () => read(file, name, onRow), catch: failure("read", file) })

const write = async <V>(file: string, name: string, table: EntryTable<V>): Promise<void> => {
  await mkdir(dirname(file), { recursive: true, mode: 0o700 })
  const tempFile = TempFiles.pathFor(file)
  const handle = await open(tempFile, "wx", 0o600)
  try {
    let text = `${JSON.stringify({ format: FORMAT, version: VERSION, name })}\n`
    let rows = 0
    for (const key of [...table.keys()]) {
      const fields = table.print(key)
      if (fields === undefined) continue
      text += `[${fields}]\n`
      rows++
      if (text.length < WRITE_LENGTH) continue
      await handle.appendFile(text)
      text = ""
    }
    await handle.appendFile(`${text}${JSON.stringify({ rows })}\n`)
    await handle.sync()
    // A newer release may have written it since we loaded it.
    await read(file, name)
    await rename(tempFile, file)
  } finally {
    await handle.close().finally(() => rm(tempFile, { force: true }))
  }
}

/** Saves now, then every 30 s in which the table has changed, and at the end of the scope. */
export const keepSaved = <V>(
  file: string,
  name: string,
  table: EntryTable<V>,
  around: (save: () => Promise<void>) => Promise<void>
): Effect.Effect<void, CacheError, Scope.Scope> =>
  Effect.gen(function* () {
    const writeFile = (): Promise<void> => write(file, name, table)
    let saved: number | undefined
    const save = Effect.uninterruptible(Effect.tryPromise({
      try: async () => {
        const { revision } = table
        // If a write stalls for long, another member may remove its temporary file as abandoned.
        if (revision !== saved) await around(() => writeFile().catch(ifMissing(writeFile)))
        saved = revision
      },
      catch: (cause) => cause
    }))
    const report = (cause: unknown): Effect.Effect<void> =>
      Effect.logError(`The cache ${name} cannot save, and keeps serving. ${failure("write", file)(cause).message}`)

    yield* TempFiles.removeAbandoned(file)
    // At once, so that a path that cannot be written fails the start.
    yield* Effect.catchAll(save, (cause) => NO_ROOM.has(codeOf(cause)) ? report(cause) : failure("write", file)(cause))
    const saveOrReport = Effect.catchAll(save, report)
    yield* Effect.addFinalizer(() => saveOrReport)
    yield* forkForever(Effect.delay(saveOrReport, SAVE_EVERY))
  })
