/** The names by which pool.config.json asks for the workers that come with the package. */

/** These get processes of their own, as a user's worker does. */
const IN_CHILD = ["router", "gateway", "dashboard"] as const

/** These run in the pool's own process unasked. An entry in the config gives their settings, or turns them off. */
export const IN_POOL = ["supervisor", "logtail", "sinkhole"] as const

export type InChild = typeof IN_CHILD[number]
export type InPool = typeof IN_POOL[number]
export type Name = InChild | InPool

const PERL_CLASSES: Partial<Record<Name, string>> = {
  router: "Beekeeper::Service::Router::Worker",
  dashboard: "Beekeeper::Service::Dashboard::Worker",
  supervisor: "Beekeeper::Service::Supervisor::Worker",
  logtail: "Beekeeper::Service::LogTail::Worker",
  sinkhole: "Beekeeper::Service::Sinkhole::Worker"
}

/** The short name of the built-in worker that a module's name stands for. Undefined for a user's module. */
export const find = (module: string): Name | undefined =>
  [...IN_CHILD, ...IN_POOL].find((name) => module === name || module === PERL_CLASSES[name])

export const runsInPool = (name: Name | undefined): name is InPool => IN_POOL.some((each) => each === name)
