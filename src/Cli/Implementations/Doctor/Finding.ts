/** The result of one check of `bkpr doctor`. */
export interface Finding {
  readonly check: "config" | "login" | "sharing" | "acl" | "privacy" | "wills" | "stall" | "supervisor" | "module"
  /** The file, bus or worker that was checked. */
  readonly subject: string
  /** Only `"fail"` makes the command fail. */
  readonly outcome: "ok" | "warn" | "fail" | "skip"
  readonly message: string
  readonly remedy?: string | undefined
}

export type Verdict = Omit<Finding, "check" | "subject">

export const ok = (message: string): Verdict => ({ outcome: "ok", message })

export const warn = (message: string, remedy: string): Verdict => ({ outcome: "warn", message, remedy })

export const fail = (message: string, remedy: string): Verdict => ({ outcome: "fail", message, remedy })
