/** A pool's side of `bkpr restart-workers`: runs the restart, and keeps its progress for the pool's status. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { quote, shorten } from "../../../Bus/internal/SafeText.js"
import { isStandalone } from "../../../Worker/Monitoring/StandaloneStatus.js"
import { PoolApi, type PoolError, poolProcess, type RolloutOptions, type StatusTable } from "../PoolApi.js"
import { matches, type RestartRequest, type RestartProgress } from "./RegistryContract.js"

/** How many restarts may wait for their turn, and how many the pool's status includes. */
const MAX_RESTARTS = 8
const MAX_STEPS = 32

export interface Restarts {
  readonly latest: () => ReadonlyArray<RestartProgress>
  readonly ofWorkers: (request: RestartRequest | null) => Effect.Effect<void>
  readonly ofPool: (request: RestartRequest | null) => Effect.Effect<void>
}

export const make = (
  table: StatusTable,
  onChange: Effect.Effect<void>
): Effect.Effect<Restarts, never, PoolApi | Scope.Scope> =>
  Effect.gen(function* () {
    const { host, pool } = yield* PoolApi
    const control = yield* poolProcess
    const running = yield* FiberSet.make()
    const latest = new Map<string, RestartProgress>()

    /** It returns at once, so that a pool's stop has no handler to wait for. */
    const begin = Effect.fnUntraced(function* (
      request: RestartRequest | null,
      what: string,
      rollout: (options: RolloutOptions) => Effect.Effect<void, PoolError>
    ) {
      const id = request?._bkpr?.id
      let state: RestartProgress = { id: id ?? "", isOver: false, steps: [], done: 0 }
      const update = (change: Partial<RestartProgress>): Effect.Effect<void> => {
        state = { ...state, ...change }
        if (id !== undefined) latest.set(id, state)
        const finished = [...latest.values()].find(({ isOver }) => isOver)
        if (latest.size > MAX_RESTARTS + 1 && finished !== undefined) latest.delete(finished.id)
        return onChange
      }
      const step = (text: string): Effect.Effect<void> =>
        update({ steps: [...state.steps, text].slice(-MAX_STEPS), done: state.done + 1 })
      if ((yield* FiberSet.size(running)) >= MAX_RESTARTS) {
        const error = `${MAX_RESTARTS} restarts are waiting already`
        yield* Effect.logWarning(`Not restarting ${what}: ${error}`)
        return yield* update({ isOver: true, error })
      }
      yield* Effect.zipRight(Effect.logInfo(`Restarting ${what}, as asked over the bus`), update({}))
      yield* FiberSet.run(
        running,
        Effect.matchEffect(rollout({ onProgress: step }), {
          onFailure: ({ message }) => update({ isOver: true, error: shorten(message, 2000) }),
          onSuccess: () => update({ isOver: true })
        })
      )
    })

    return {
      latest: () => [...latest.values()],
      ofWorkers: Effect.fnUntraced(function* (request) {
        const children = yield* control.children
        if (!children.some(({ worker }) => matches(request, { host, pool, class: worker }))) return
        const worker = request?.class || undefined
        const delay = (request?.delay ?? 0) * 1000
        const what = worker === undefined ? "all workers" : `the workers of ${quote(worker)}`
        yield* begin(request, what, (options) => control.restart({ ...options, worker, delay }))
      }),
      ofPool: Effect.fnUntraced(function* (request) {
        const filter = { host: request?.host, pool: request?.pool }
        if (!matches(filter, { host, pool })) return
        const pools = [...table].flatMap(([, status]) =>
          matches(filter, status) && !isStandalone(status.pool) ? [`${status.host}:${status.pool}`] : []
        )
        const before = new Set(pools.filter((name) => name < `${host}:${pool}`)).size
        const delay = before * (request?.delay ?? 0) * 1000
        yield* begin(request, "the pool", (options) => Effect.delay(control.reload(options), delay))
      })
    }
  })
