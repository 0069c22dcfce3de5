import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { isatty } from "node:tty"

export const on = (signal: NodeJS.Signals, listener: () => void): Effect.Effect<void, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => void process.on(signal, listener)),
    () => Effect.sync(() => process.off(signal, listener))
  )

/** npm and other launchers pass on the Ctrl-C that the terminal has already sent: milliseconds later, it is an echo. */
const ECHO = 300

/** TERM and Ctrl-C ask for a stop. Ctrl-C during a stop, or QUIT, ends the process at once, after `abort`. */
export const onStop = (stop: () => void, abort: () => void = () => {}): Effect.Effect<void, never, Scope.Scope> => {
  let isEchoOver = false
  const ask = (): void => {
    // Behind one more poll, so that an echo which came during a stall is still read as one.
    setTimeout(() => setImmediate(() => isEchoOver = true), ECHO).unref()
    stop()
  }
  const quit = (code: number): void => {
    abort()
    process.exit(code)
  }
  return Effect.all([
    on("SIGTERM", ask),
    on("SIGINT", () => isEchoOver ? quit(130) : ask()),
    on("SIGQUIT", () => quit(131))
  ], { discard: true })
}

/** HUP asks for a reload, except when it tells that the terminal has closed. */
export const onHangUp = (reload: () => void, stop: () => void): Effect.Effect<void, never, Scope.Scope> => {
  const terminal = [0, 1, 2].find((fd) => isatty(fd))
  return on("SIGHUP", () => terminal !== undefined && !isatty(terminal) ? stop() : reload())
}
