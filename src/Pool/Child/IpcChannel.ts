/** A child's end of the IPC channel, which preloaded modules and the worker's own code can use too. */
import type * as IpcProtocol from "./IpcProtocol.js"

export const report = (message: IpcProtocol.Report, then: () => void = () => {}): void => {
  if (process.connected) process.send!(message, then)
  else then()
}

/** The parent sends its message as it forks, so one that is not here by then has gone to an earlier listener. */
const ASK_AFTER_MILLIS = 100

/** Waits for the parent's one message, and passes over any other. */
export const receive = <A>(isExpected: (message: unknown) => message is A, then: (message: A) => void): void => {
  const timer = setTimeout(() => report({ bkpr: "waiting" }), ASK_AFTER_MILLIS)
  process.on("message", function onMessage(message) {
    if (!isExpected(message)) return
    clearTimeout(timer)
    process.off("message", onMessage)
    then(message)
  })
}
