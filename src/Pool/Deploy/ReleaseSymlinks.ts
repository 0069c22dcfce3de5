/** The system knows a working folder only by its real path. This finds the link by which a deploy would switch it. */
import { lstatSync, realpathSync } from "node:fs"
import { dirname, isAbsolute, join, relative, sep } from "node:path"

/** Undefined where nothing is there. */
export const real = (path: string): string | undefined => {
  try {
    return realpathSync(path)
  } catch {
    return undefined
  }
}

const isWithin = (folder: string, path: string): boolean => relative(folder, path).split(sep)[0] !== ".."

/** The path itself, and each folder above it. */
const ancestors = (path: string): Array<string> => dirname(path) === path ? [path] : [path, ...ancestors(dirname(path))]

interface Link {
  readonly path: string
  readonly target: string
}

const linkAt = (path: string): Array<Link> => {
  const target = real(path)
  return target !== undefined && lstatSync(path).isSymbolicLink() ? [{ path, target }] : []
}

const linksOn = (path: string): Array<Link> => ancestors(path).flatMap(linkAt)

export interface Clues {
  /** The real working folder. */
  readonly cwd: string
  /** The shell's name for it. A launcher that is no shell leaves the variable unset, or as it found it. */
  readonly pwd: string | undefined
  /** Absolute paths of the config and the code, as they were written. */
  readonly code: ReadonlyArray<string>
  /** The path that `bkpr` was run by. */
  readonly launcher: string | undefined
}

/** The working folder, as a path through the link that leads to its release. It is `cwd` where none does. */
export const workingFolder = ({ code, cwd, launcher, pwd }: Clues): string => {
  const codeLinks = code.flatMap(linksOn)
  const shell = pwd !== undefined && isAbsolute(pwd) ? pwd : undefined
  // A shell that entered the link before it moved is still in the release beside the present one.
  const isLeftBehind = ({ path, target }: Link): boolean =>
    isWithin(path, shell!) &&
    ancestors(cwd).some((old) => dirname(old) === dirname(target) && join(old, relative(path, shell!)) === cwd)
  if (shell !== undefined && codeLinks.some(isLeftBehind)) return shell

  const entered = shell !== undefined && real(shell) === cwd
    ? linksOn(shell)
    : ancestors(cwd).flatMap((folder) => linkAt(join(folder, "current")))
  const others = [...entered, ...launcher === undefined ? [] : linksOn(launcher)]
    // Code that is named by its real path stays in its release, and so must its working folder.
    .filter(({ target }) => !code.some((path) => isWithin(target, path)))
  const [link] = [...codeLinks, ...others].filter(({ target }) => isWithin(target, cwd))
    .sort((a, b) => b.target.length - a.target.length)
  return link === undefined ? cwd : join(link.path, relative(link.target, cwd))
}
