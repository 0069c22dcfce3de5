/** The flags and the help of `bkpr fire`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Call a method, without waiting for it."

export const fire = lazyCommand("fire", description, () => import("../Implementations/Fire.js"), {
  ...Flags.request,
  timeout: Flags.seconds("timeout", "Have the worker give it up after this long. Default: never.")
})
