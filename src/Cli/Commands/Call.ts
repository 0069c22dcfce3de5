/** The flags and the help of `bkpr call`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Call a method, and print its result, or each item of its stream."

export const call = lazyCommand("call", description, () => import("../Implementations/Call.js"), {
  ...Flags.request,
  timeout: Flags.seconds("timeout", "How long to wait for the result. Default: 60."),
  stream: Flags.toggle("stream", "Take the method for a stream, without asking its worker.")
})
