/** The flags and the help of `bkpr init`. */
import * as Args from "@effect/cli/Args"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Write a small app: a contract, a worker, a client, config and a test."

export const init = lazyCommand("init", description, () => import("../Implementations/Init/Init.js"), {
  folder: Args.text({ name: "FOLDER" }).pipe(Args.withDescription("Default: the current one."), Args.withDefault("."))
})
