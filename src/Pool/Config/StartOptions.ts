/** What `bkpr start` tells a pool, beside its config files. */

/** Who the pool runs as: `--user` and `--group`. */
export interface Account {
  readonly user?: string | undefined
  readonly group?: string | undefined
}

/** Plain JSON without secrets, since a daemon gets it as an argument. */
export interface StartOptions extends Account {
  readonly poolId: string
  /** As it was given: a relative one moves with the working folder. */
  readonly configDir: string
  /** The path that `bkpr` was run by. */
  readonly launcher?: string | undefined
  readonly foreground: boolean
  readonly debug: boolean
  readonly json: boolean
  readonly watch: boolean
}
