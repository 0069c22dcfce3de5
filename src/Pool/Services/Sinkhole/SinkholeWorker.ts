/** The sinkhole: where a service's workers are gone, its callers hear so at once in place of a timeout. */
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

/** Each service without workers costs a connection. One that stays away for a day is taken to be retired. */
const MAX_SERVICES = 10_000
const MAX_SINKS = 100
const RETIRED_MILLIS = 24 * 3600_000

const wait = Config.number("refuse_after").pipe(
  Config.validate({
    message: "expected 0 to 86400 seconds",
    validation: (seconds) => seconds >= 0 && seconds <= 86_400
  }),
  Config.withDefault(5)
)

/** What the sinkhole knows of one service. */
interface Known {
  /** The worker classes that have served it. */
  readonly classes: Set<string>
  /** When it last had a worker, or one on the way. */
  seenAt: number
  checkedAt: number
  sink?: CallRejecter
  /** Set while the sink runs. */
  release?: Effect.Latch | undefined
}

interface Survey {
  readonly served: ReadonlyMap<string, ReadonlyArray<string>>
  readonly starting: ReadonlySet<string>
}

const survey = (workers: PoolApi.StatusTable): Survey => {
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
  const waitMillis = (yield* wait) * 1000
  const connection = yield* currentConnection
  const workers = yield* (yield* PoolApi.poolProcess).statusTable
  const client = yield* Client.make(Sinkhole)
  const services = new Map<string, Known>()
  yield* Effect.addFinalizer(() =>
    Effect.forEach(services.values(), ({ sink }) => sink?.close("stopping") ?? Effect.void)
  )
  const sinking = yield* FiberMap.make<string>()

  const learn = (name: string, now: number): Known | undefined => {
    const isNew = !services.has(name) && services.size < MAX_SERVICES && MethodName.isName(name) && !MethodName.isReserved(name)
    if (isNew) services.set(name, { classes: new Set(), seenAt: now, checkedAt: -Infinity })
    return services.get(name)
  }
  // A table that may have missed reports proves nobody gone.
  const isExpected = (name: string, { classes }: Known, { served, starting }: Survey): boolean =>
    !workers.isCurrent() || served.has(name) || [...classes].some((name) => starting.has(name))
  const isServed = (name: string): Effect.Effect<boolean> =>
    Effect.orElseSucceed(WorkerPing.isServed(connection, name), () => true)

  const standIn = Effect.fnUntraced(function* (name: string, known: Known) {
    const release = known.release = Effect.unsafeMakeLatch()
    const sink = known.sink ??= new CallRejecter(connection, name)
    yield* Effect.logError(`No worker serves ${name}, so its calls are refused`)
    yield* Effect.ignore(BuiltInAuth.withToken("BKPR_SYSTEM")(client.unserviced_queues({ queues: [name] })))
    const isBack = Effect.map(isServed(name), (isServed) => isServed || isExpected(name, known, survey(workers)))
    yield* Effect.matchEffect(sink.run(isBack, release), {
      onFailure: ({ message }) =>
        Effect.zipRight(Effect.logError(`Cannot refuse the calls to ${name}. ${message}`), Effect.sleep("1 minute")),
      onSuccess: () => Log.notice(`Calls to ${name} are no longer refused`)
    })
    yield* sink.flush(true)
    known.seenAt = yield* MonotonicTime.now
    known.release = undefined
  })

  const review = Effect.fnUntraced(function* (name: string, known: Known, found: Survey, now: number) {
    const isDue = now - known.checkedAt >= RECHECK_MILLIS
    if (isExpected(name, known, found)) {
      known.seenAt = now
      known.release?.unsafeOpen()
      if (known.release === undefined && known.sink !== undefined && found.served.has(name))
        yield* known.sink.flush(true)
      return
    }
    if (!isDue || (known.release === undefined && now - known.seenAt < waitMillis)) return
    known.checkedAt = now
    const isBack = yield* isServed(name)
    yield* known.sink?.flush(isBack && known.release === undefined) ?? Effect.void
    if (isBack) known.seenAt = now
    const isRetired = now - known.seenAt >= RETIRED_MILLIS
    if (isBack || isRetired) known.release?.unsafeOpen()
    if (isRetired) yield* Effect.map(known.sink?.close("retired") ?? Effect.void, () => services.delete(name))
    else if (!isBack && known.release === undefined && (yield* FiberMap.size(sinking)) < MAX_SINKS) {
      yield* FiberMap.run(sinking, name, standIn(name, known))
    }
  })

  const tick = Effect.gen(function* () {
    const now = yield* MonotonicTime.now
    const found = survey(workers)
    for (const [name, classes] of found.served) for (const each of classes) learn(name, now)?.classes.add(each)
    yield* Effect.forEach([...services], ([name, known]) => review(name, known, found, now), {
      concurrency: 16,
      discard: true
    })
  })
  yield* Effect.forkScoped(Effect.forever(Effect.delay(tick, TICK_MILLIS)))

  return {
    // Perl's supervisors send this in the middle of a restart too, so it only tells us that the service exists.
    unserviced_queues: ({ queues }) =>
      Effect.map(MonotonicTime.now, (now) => queues.forEach((name) => learn(name, now)))
  } satisfies Worker.Handlers<typeof Sinkhole>
})

export default Worker.layer(Sinkhole, handlers).pipe(Layer.provide(BuiltInAuth.authorization("BKPR_SYSTEM")))
