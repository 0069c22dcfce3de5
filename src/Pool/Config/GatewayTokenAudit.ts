/**
 * Finds the services that a router and a gateway both expose, where the gateway passes on tokens that nobody has
 * verified. Such a service gets both session data and whatever an anonymous client claims in the same `auth`.
 */
import * as Effect from "effect/Effect"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import * as ExposeList from "../../Rpc/internal/ExposeList.js"
import * as PoolConfig from "./PoolConfig.js"

interface EntryPoint {
  readonly pool: string
  readonly role: string
  readonly worker: PoolConfig.WorkerSpec
}

/** A gateway that shares services with routers. */
export interface Overlap {
  /** The pools of the gateway and of those routers. */
  readonly pools: ReadonlyArray<string>
  readonly subject: string
  readonly isChecked: boolean
  readonly message: string
}

export const REMEDY = `Give the gateway "verify_token", or "forward_token": false.`

const entryPoints = (configs: ReadonlyArray<PoolConfig.PoolConfig>, builtIn: "gateway" | "router"): ReadonlyArray<EntryPoint> =>
  configs.flatMap(({ bus, pool }) =>
    pool.workers
      .filter((worker) => worker.worker_count > 0 && PoolConfig.builtInOf(worker) === builtIn)
      .map((worker) => ({ pool: pool.pool_id, role: bus.role, worker }))
  )

/** A list that a worker inherits from its pool comes unchecked, and `Config` splits a text at its commas. */
const exposed = ({ worker: { own: { expose } } }: EntryPoint): ReadonlyArray<string> | undefined =>
  expose === undefined || expose === null ? undefined : String(expose).split(",").map((name) => name.trim())

const checksTokens = ({ worker: { own } }: EntryPoint): boolean =>
  typeof own.verify_token === "string" || ["false", "0"].includes(String(own.forward_token))

const nameOf = ({ pool, worker }: EntryPoint): string => `worker ${worker.name} of ${pool}`

/** Buses of one role carry the same services, so a router on any of them counts. */
export const overlaps = (configs: ReadonlyArray<PoolConfig.PoolConfig>): ReadonlyArray<Overlap> =>
  entryPoints(configs, "gateway").flatMap((gateway) => {
    const shared = (router: EntryPoint): ReadonlyArray<string> =>
      router.role === gateway.role ? ExposeList.intersection(exposed(gateway) ?? [], exposed(router)) : []
    const routers = entryPoints(configs, "router").filter((router) => shared(router).length > 0)
    if (routers.length === 0) return []
    const isChecked = checksTokens(gateway)
    const services = [...new Set(routers.flatMap(shared))].join(", ")
    const both = `This gateway and a router (${routers.map(nameOf).join(", ")}) both expose ${services}`
    return {
      pools: [gateway, ...routers].map(({ pool }) => pool),
      subject: nameOf(gateway),
      isChecked,
      message: isChecked
        ? `${both}, and it passes on no unverified token`
        : `${both}. It does not verify bearer tokens, so its clients can send the auth of any user's session`
    }
  })

/** The overlaps that involve one pool. A pool whose config cannot be read here, say for a secret, is left out. */
export const overlapsOf = (configDir: string, poolId: string): Effect.Effect<ReadonlyArray<Overlap>> =>
  ConfigFile.read(configDir, "pool").pipe(
    Effect.flatMap(({ entries }) => ConfigFile.index(entries, PoolConfig.settings, "pool_id")),
    Effect.flatMap((byId) =>
      Effect.allSuccesses([...byId.keys()].map((id) => PoolConfig.select({ configDir, poolId: id })))
    ),
    Effect.map((configs) => overlaps(configs).filter(({ pools }) => pools.includes(poolId))),
    Effect.orElseSucceed(() => [])
  )

/** For a start or a reload, one line each. */
export const warnings = (configDir: string, poolId: string): Effect.Effect<ReadonlyArray<string>> =>
  Effect.map(overlapsOf(configDir, poolId), (found) =>
    found.filter(({ isChecked }) => !isChecked).map(({ message, subject }) => `${subject}: ${message}. ${REMEDY}`))
