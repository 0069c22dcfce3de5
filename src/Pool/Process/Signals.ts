/** What the signals mean to a pool, and to the commands that run until they are stopped. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { isatty } from "node:tty"

export const on = (signal: NodeJS.Signals, listener: () => void): Effect.Effect<void, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => void process.on(signal, listener)),
    () => Effect.sync(() => process.off(signal, listener))
  )

/** npm and other launchers pass on the Ctrl-C that the terminal has already sent. One this soon is such a copy. */
const DUPLICATE_MILLIS = 300

/** TERM and Ctrl-C ask for a stop. Ctrl-C during a stop, or QUIT, ends the process at once, after `abort`. */
export const onStop = (stop: () => void, abort: () => void = () => {}): Effect.Effect<void, never, Scope.Scope> => {
  let isStopping = false
  const ask = (): void => {
    // Behind one more poll, so that a copy which came while the event loop was blocked still counts as one.
    setTimeout(() => setImmediate(() => isStopping = true), DUPLICATE_MILLIS).unref()
    stop()
  }
  const quit = (code: number): void => {
    abort()
    process.exit(code)
  }
  return Effect.all([
    on("SIGTERM", ask),
    on("SIGINT", () => isStopping ? quit(130) : ask()),
    on("SIGQUIT", () => quit(131))
  ], { discard: true })
}

/** HUP asks for a reload, except when it means that the terminal has closed. */
export const onHangUp = (reload: () => void, stop: () => void): Effect.Effect<void, never, Scope.Scope> => {
  const terminal = [0, 1, 2].find((fd) => isatty(fd))
  return on("SIGHUP", () => terminal !== undefined && !isatty(terminal) ? stop() : reload())
}
