import { existsSync } from "node:fs"
import { delimiter, join } from "node:path"

/** The outside programs that some tests need. */
export const TOOLS = ["chromium", "mosquitto", "mosquitto_rr", "openssl", "prlimit", "promtool", "tmux"] as const

export const findTool = (name: (typeof TOOLS)[number]) =>
  [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"]
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path))

/** For `skipIf`. In CI the global set-up fails first. */
export const lacks = (...names: Array<(typeof TOOLS)[number]>) => names.some((name) => findTool(name) === undefined)
