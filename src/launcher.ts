/**
 * Runs one of the programs in dist/bundle/, which scripts/bundle.mjs makes. Beside the bundle it keeps V8's compiled
 * code for each command, where that folder can be written. Whoever can change a cache there can change the code too.
 */
import { closeSync, fsyncSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { fileURLToPath } from "node:url"
import { Script } from "node:vm"

type Bundle = (require: NodeJS.Require, url: string, program: string) => void

const BUNDLE = new URL("bundle/programs.js", import.meta.url)

/** A program that keeps running has by then compiled all that its start needs. */
const SAVE_AFTER_MILLIS = 3000

const readCache = (file: string): Buffer | undefined => {
  try {
    return readFileSync(file)
  } catch {
    return undefined
  }
}

/** V8 trusts what it reads, so the file appears whole or not at all. */
const saveCache = (file: string, script: Script): void => {
  const unfinished = `${file}.${process.pid}.cache`
  try {
    const descriptor = openSync(unfinished, "wx", 0o644)
    try {
      writeFileSync(descriptor, script.createCachedData())
      fsyncSync(descriptor)
      renameSync(unfinished, file)
    } finally {
      closeSync(descriptor)
      rmSync(unfinished, { force: true })
    }
  } catch {
    // The disk is full or read-only, or the folder is another user's. Each start then compiles anew.
  }
}

const compile = (cachedData?: Buffer): Script =>
  new Script(readFileSync(BUNDLE, "latin1"), { filename: fileURLToPath(BUNDLE), cachedData })

const compileWithCache = (name: string): Script => {
  const file = fileURLToPath(new URL(`${name}.cache`, BUNDLE))
  const cachedData = readCache(file)
  const script = compile(cachedData)
  // V8 rejects the cache of another version of Node.
  if (cachedData === undefined || script.cachedDataRejected) {
    const save = (code: number = 0): void => {
      process.off("exit", save)
      if (code === 0) saveCache(file, script)
    }
    process.on("exit", save)
    setTimeout(save, SAVE_AFTER_MILLIS).unref()
  }
  return script
}

/** `digest` names the build, since V8 checks only the length of the source. Without it there is no cache. */
export const launch = (program: string, digest?: string, command: string = ""): void => {
  const name = [program.replace(/.*\//, ""), /^[a-z][a-z-]{0,20}$/.test(command) ? command : [], digest].flat().join("-")
  const run = (digest === undefined ? compile() : compileWithCache(name)).runInThisContext() as Bundle
  run(createRequire(BUNDLE), BUNDLE.href, program)
}
