/**
 * The running copy of this package as a tarball. A dependency on its folder would be a link, through which it would go
 * on loading its own copy of `effect` beside the project's.
 */
import { execFile } from "node:child_process"
import { cp, mkdtemp, readFile, rm, writeFile } from "node:fs/promises"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { promisify } from "node:util"
import * as InstalledPackages from "../../../Pool/Deploy/InstalledPackages.js"

const PACK_MILLIS = 120_000

export const fileName = (): string => `${InstalledPackages.NAME}-${InstalledPackages.version()}.tgz`

export const pack = async (signal: AbortSignal): Promise<Uint8Array> => {
  const stage = await mkdtemp(join(tmpdir(), "bkpr-init-"))
  try {
    // Without its scripts: npm would build it, and an installed copy has no sources.
    const { scripts: _, ...manifest } = JSON.parse(
      await readFile(join(InstalledPackages.root, "package.json"), "utf8")
    ) as { scripts?: unknown, files: Array<string> }
    await writeFile(join(stage, "package.json"), JSON.stringify(manifest, null, 2))
    // Other commands may be writing the launcher's caches, which the package leaves out anyway.
    const filter = (path: string): boolean => !path.endsWith(".cache")
    for (const name of [...manifest.files.filter((name) => !name.startsWith("!")), "README.md", "LICENSE"]) {
      await cp(join(InstalledPackages.root, name), join(stage, name), { recursive: true, filter })
    }
    await promisify(execFile)("npm", ["pack", "--loglevel=error", "--pack-destination=."], {
      cwd: stage,
      signal,
      timeout: PACK_MILLIS,
      shell: process.platform === "win32"
    })
    return await readFile(join(stage, fileName()))
  } finally {
    await rm(stage, { recursive: true, force: true })
  }
}
