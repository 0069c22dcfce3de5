/** The sinkhole: it finds the services that have no workers left, and has their calls fail at once, not time out. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as FiberMap from "effect/FiberMap"
import * as Layer from "effect/Layer"
import { currentConnection } from "../../../Bus/Driver.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import * as Client from "../../../Rpc/Client.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import * as Log from "../../../Worker/Log.js"
import * as Worker from "../../../Worker/Worker.js"
import * as PoolApi from "../PoolApi.js"
import { servedBy } from "../Registry/RegistryContract.js"
import { CallRejecter } from "./CallRejecter.js"
import { Sinkhole } from "./SinkholeContract.js"
import * as WorkerPing from "./WorkerPing.js"

const TICK_MILLIS = 250

/** How often a service with no status is checked for a worker whose status has not come. */
const RECHECK_MILLIS = 5_000

const MAX_SERVICES = 10_000
/** Each running rejecter costs a connection. */
const MAX_REJECTERS = 100

/** A service that has had no worker for this long is forgotten. */
const RETIRED_MILLIS = 24 * 3600_000

const refuseAfter = Config.number("refuse_after").pipe(
  Config.validate({
    message: "expected 0 to 86400 seconds",
    validation: (seconds) => seconds >= 0 && seconds <= 86_400
  }),
  Config.withDefault(5)
)

/** What the sinkhole knows of one service. */
interface ServiceState {
  /** The worker classes that have served it. */
  readonly classes: Set<string>
  /** When it last had a worker, or one on the way. */
  seenAt: number
  checkedAt: number
  rejecter?: CallRejecter
  /** Set while the rejecter runs. Opening it stops the rejecter. */
  stop?: Effect.Latch | undefined
}

/** What the workers' statuses say. */
interface Coverage {
  /** The worker classes that serve each service. */
  readonly served: ReadonlyMap<string, ReadonlyArray<string>>
  /** The worker classes of which a pool is starting a process. */
  readonly starting: ReadonlySet<string>
}

const coverageOf = (workers: PoolApi.StatusTable): Coverage => {
  const served = new Map<string, Array<string>>()
  const starting = new Set<string>()
  for (const [, status] of workers) {
    for (const name of status._bkpr?.pool?.starting ?? []) starting.add(name)
    for (const name of servedBy(status))
      if (served.get(name)?.push(status.class) === undefined) served.set(name, [status.class])
  }
  return { served, starting }
}

const handlers = Effect.gen(function* () {
  const waitMillis = (yield* refuseAfter) * 1000
  const connection = yield* currentConnection
  const workers = yield* (yield* PoolApi.poolProcess).statusTable
  const client = yield* Client.make(Sinkhole)
  const services = new Map<string, ServiceState>()
  yield* Effect.addFinalizer(() =>
    Effect.forEach(services.values(), ({ rejecter }) => rejecter?.close("stopping") ?? Effect.void)
  )
  const rejecting = yield* FiberMap.make<string>()

  const track = (name: string, now: number): ServiceState | undefined => {
    if (services.has(name) || services.size >= MAX_SERVICES) return services.get(name)
    const isValid = MethodName.isName(name) && !MethodName.isReserved(name)
    if (isValid) services.set(name, { classes: new Set(), seenAt: now, checkedAt: -Infinity })
    return services.get(name)
  }
  // Whether a worker serves it, or is about to. A table that may have missed reports cannot show that none does.
  const hasWorker = (name: string, { classes }: ServiceState, { served, starting }: Coverage): boolean =>
    !workers.isCurrent() || served.has(name) || [...classes].some((name) => starting.has(name))
  const isServed = (name: string): Effect.Effect<boolean> =>
    Effect.orElseSucceed(WorkerPing.isServed(connection, name), () => true)

  const rejectCalls = Effect.fnUntraced(function* (name: string, state: ServiceState) {
    const stop = state.stop = Effect.unsafeMakeLatch()
    const rejecter = state.rejecter ??= new CallRejecter(connection, name)
    yield* Effect.logError(`No worker serves ${name}, so its calls are refused`)
    yield* Effect.ignore(BuiltInAuth.withToken("BKPR_SYSTEM")(client.unserviced_queues({ queues: [name] })))
    const isBack = Effect.map(isServed(name), (isServed) => isServed || hasWorker(name, state, coverageOf(workers)))
    yield* Effect.matchEffect(rejecter.run(isBack, stop), {
      onFailure: ({ message }) =>
        Effect.zipRight(Effect.logError(`Cannot refuse the calls to ${name}. ${message}`), Effect.sleep("1 minute")),
      onSuccess: () => Log.notice(`Calls to ${name} are no longer refused`)
    })
    yield* rejecter.flush(true)
    state.seenAt = yield* MonotonicTime.now
    state.stop = undefined
  })

  // Starts or stops one service's rejecter.
  const check = Effect.fnUntraced(function* (name: string, state: ServiceState, coverage: Coverage, now: number) {
    const isDue = now - state.checkedAt >= RECHECK_MILLIS
    if (hasWorker(name, state, coverage)) {
      state.seenAt = now
      state.stop?.unsafeOpen()
      if (state.stop === undefined && coverage.served.has(name)) yield* state.rejecter?.flush(true) ?? Effect.void
      return
    }
    if (!isDue || (state.stop === undefined && now - state.seenAt < waitMillis)) return
    state.checkedAt = now
    const isBack = yield* isServed(name)
    yield* state.rejecter?.flush(isBack && state.stop === undefined) ?? Effect.void
    if (isBack) state.seenAt = now
    const isRetired = now - state.seenAt >= RETIRED_MILLIS
    if (isBack || isRetired) state.stop?.unsafeOpen()
    if (isRetired) yield* Effect.map(state.rejecter?.close("retired") ?? Effect.void, () => services.delete(name))
    else if (!isBack && state.stop === undefined && (yield* FiberMap.size(rejecting)) < MAX_REJECTERS) {
      yield* FiberMap.run(rejecting, name, rejectCalls(name, state))
    }
  })

  const tick = Effect.gen(function* () {
    const now = yield* MonotonicTime.now
    const coverage = coverageOf(workers)
    for (const [name, classes] of coverage.served) for (const each of classes) track(name, now)?.classes.add(each)
    yield* Effect.forEach([...services], ([name, state]) => check(name, state, coverage, now), { concurrency: 16 })
  })
  yield* Effect.forkScoped(Effect.forever(Effect.delay(tick, TICK_MILLIS)))

  return {
    // Perl's supervisors send this in the middle of a restart too, so it only tells us that the service exists.
    unserviced_queues: ({ queues }) =>
      Effect.map(MonotonicTime.now, (now) => queues.forEach((name) => track(name, now)))
  } satisfies Worker.Handlers<typeof Sinkhole>
})

export default Worker.layer(Sinkhole, handlers).pipe(Layer.provide(BuiltInAuth.authorization("BKPR_SYSTEM")))
