/** A saved cache: a line that names the format, a line for each row, and a line that counts them. */
import * as Effect from "effect/Effect"
import { mkdir, open, rename, rm } from "node:fs/promises"
import { dirname } from "node:path"
import { randomId } from "../../Bus/Mqtt/Connection.js"
import { isObject } from "../../Rpc/JsonRpc.js"
import { CacheError } from "./CacheError.js"
import type { Table } from "./Table.js"
import * as Wire from "./Wire.js"

const FORMAT = "effect-beekeeper shared cache"
const VERSION = 1

const WRITE_LENGTH = 256 * 1024

const failure = (verb: string, file: string) => (cause: unknown): CacheError =>
  new CacheError({
    reason: "File",
    message: `Cannot ${verb} the saved cache ${file}: ${cause instanceof Error ? cause.message : String(cause)}`
  })

const refuse = (why: string): never => {
  throw new Error(`${why}. It is left as it is; move it away to start without it.`)
}

/** Checks the first line, and with `onRow` all the rest. A missing file is an empty cache. */
const read = async (file: string, name: string, onRow?: (row: Wire.Row) => void): Promise<void> => {
  const handle = await open(file).catch((error: NodeJS.ErrnoException) =>
    error.code === "ENOENT" ? undefined : Promise.reject(error)
  )
  if (handle === undefined) return
  try {
    let number = 0
    let isComplete = false
    for await (const line of handle.readLines({ autoClose: false })) {
      const json = Wire.parse(line)
      const row = Wire.toRow(json)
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

export const load = (file: string, name: string, onRow: (row: Wire.Row) => void): Effect.Effect<void, CacheError> =>
  Effect.tryPromise({ try: () => read(file, name, onRow), catch: failure("read", file) })

const write = async <V>(file: string, name: string, table: Table<V>): Promise<void> => {
  await mkdir(dirname(file), { recursive: true, mode: 0o700 })
  // Several members may save to one path at once.
  const draft = `${file}.${randomId().slice(0, 8)}.tmp`
  const handle = await open(draft, "wx", 0o600)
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
    await rename(draft, file)
  } finally {
    await handle.close()
    await rm(draft, { force: true })
  }
}

export const save = <V>(file: string, name: string, table: Table<V>): Effect.Effect<void, CacheError> =>
  Effect.uninterruptible(Effect.tryPromise({ try: () => write(file, name, table), catch: failure("write", file) }))
