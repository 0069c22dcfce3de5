/** Starts a router: reads its settings, joins the session table, connects its buses, and registers with its worker. */
import * as ConfigError from "effect/ConfigError"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import type { Bus, ConfigFileError } from "../../../Bus/Bus.js"
import { BusError, invalid } from "../../../Bus/BusError.js"
import { currentConnection, type Driver } from "../../../Bus/Driver.js"
import { driverFor } from "../../../Bus/DriverSelection.js"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import type { MissingDump } from "../../../Worker/Cache/Replica.js"
import { CurrentWorker, DEFAULT_GRACE_PERIOD, WorkerRuntime } from "../../../Worker/Serving/WorkerRuntime.js"
import * as BindHandlers from "./BindHandlers.js"
import { FORWARDER } from "./ForwardToFrontend.js"
import { ANY_ROUTER } from "./FrontendConnection.js"
import { InFlightCalls } from "./InFlightCalls.js"
import type { RouterStatus } from "./PeerLeases.js"
import { PerlUnbindRelay } from "./PerlUnbindRelay.js"
import { RouterLifecycle } from "./RouterLifecycle.js"
import type { Options } from "./RouterOptions.js"
import * as RouterSettings from "./RouterSettings.js"
import { SessionTable } from "./SessionTable.js"

/** Once one frontend is up, how long a start waits for the others. They join when they can. */
const OTHER_FRONTENDS_MILLIS = 2_000

const BIND_CONCURRENCY = 512

type Failure = BusError | ConfigError.ConfigError | ConfigFileError

const BESIDE_PERL = "This router runs beside a Perl router, and has no dump of its sessions: Perl sends none on a "
  + "single bus. Clients that logged in earlier may be anonymous at this router until they log in again or Perl "
  + "renews their session. Logouts are passed on to Perl. See docs/perl.md for the safe order of steps."

const NO_DUMP = "No router answered this one's request for a dump of the sessions. If others are running, it may lack "
  + "theirs, and those clients are anonymous at this router."

const WAS_OFFLINE = "This router lost its bus for a while, and runs beside a Perl router. A logout that Perl took "
  + "meanwhile is unknown here, and that session goes on until it is ended again or expires."

const frontendsOf = (options: Options, role: string): Effect.Effect<ReadonlyArray<Driver>, Failure> =>
  Effect.gen(function* () {
    const buses = options.frontends ?? (yield* Effect.flatMap(
      Effect.promise(() => import("../../../Bus/Config/BusConfig.js")),
      (BusConfig) => BusConfig.others(undefined, { role })
    ))
    const all = yield* Effect.forEach(buses, (bus) => driverFor({ ...bus, id: bus.id ?? role, role }))
    if (all.length > 0 && new Set(all.map(({ settings }) => settings.id)).size === all.length) return all
    const problem = all.length === 0 ? `no bus has the role "${role}"` : "two frontends have one id"
    return yield* Effect.fail(ConfigError.InvalidData(["frontend_role"], problem))
  })

/**
 * Connects to the frontends. A wrong password fails the start, and so does reaching no frontend at all.
 * After the start, each is tried for ever.
 */
const connectFrontends = (
  lifecycle: RouterLifecycle,
  frontends: ReadonlyArray<Driver>
): Effect.Effect<void, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const [first, all] = [yield* Deferred.make<void, BusError>(), yield* Deferred.make<void, BusError>()]
    let isStarting = true
    let missing = frontends.length
    const fail = (error: BusError): Effect.Effect<unknown> =>
      isStarting
        ? Effect.zipRight(Deferred.fail(first, error), Deferred.fail(all, error))
        : Effect.logError(`${error.message}. Trying again.`)
    for (const driver of frontends) {
      const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
      yield* driver.connect({ triesForEver: true, peer: ANY_ROUTER }).pipe(
        Effect.tapError(fail),
        Effect.retry(Schedule.spaced("10 seconds")),
        Effect.flatMap((connection) => lifecycle.addFrontend(connection)),
        Effect.tap(() => Deferred.succeed(first, undefined)),
        Effect.tap(() => --missing === 0 ? Deferred.succeed(all, undefined) : Effect.void),
        Effect.catchAll(fail),
        Scope.extend(scope),
        Effect.interruptible,
        Effect.forkScoped
      )
    }
    const buses = frontends.map(({ settings }) => settings)
    const duration = Math.max(...buses.map((each) => each.triesForEver ? Infinity : each.timeoutMillis))
    const message = `The router reached none of ${buses.map(({ id }) => id).join(", ")} within ${duration} ms`
    const onTimeout = (): BusError => new BusError({ reason: "Unreachable", message })
    yield* Effect.timeoutFail(Deferred.await(first), { duration, onTimeout })
    yield* Effect.timeoutOption(Deferred.await(all), OTHER_FRONTENDS_MILLIS)
    isStarting = false
  })

export const start = (options: Options): Effect.Effect<void, Failure | CacheError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const main = yield* currentConnection
    const own = main.settings
    // The leases that make a logout hold at every router rely on one order of messages.
    if (!main.capabilities.keepsOrder) yield* invalid("A router needs a backend bus that keeps messages in order")
    const settings = yield* RouterSettings.make(options, own.role)
    const frontends = yield* frontendsOf(options, settings.frontendRole)
    const worker = Option.getOrUndefined(yield* Effect.serviceOption(CurrentWorker))

    let lifecycle: RouterLifecycle | undefined
    const perl = new PerlUnbindRelay(main, settings.frontendRole)
    const warnOfPerl = yield* Effect.once(Effect.logWarning(BESIDE_PERL))
    const onMissingDump = (why: MissingDump): Effect.Effect<void> => {
      if (why !== "perl writer") return why === "timed out" ? Effect.logWarning(NO_DUMP) : Effect.void
      perl.hasSeenPerl = true
      return warnOfPerl
    }
    const ownStatus = (): RouterStatus => ({ bus: own.id, frontends: lifecycle?.served ?? [] })
    // Before this router joins the group, so that the broker tells a lone router at once that the group is empty.
    yield* perl.start
    const sessions = yield* SessionTable.make(settings, options.backends, ownStatus, onMissingDump, perl.hasSeenPerl)
    if (perl.hasSeenPerl && !sessions.hasPerlDump) yield* warnOfPerl
    // Not even a dump restores the logouts that were missed, since Perl forgets a deletion after a minute.
    yield* sessions.ownLeases.connection.watch((isOnline) => {
      if (isOnline && (perl.hasSeenPerl || sessions.hasPerlDump)) main.run(Effect.logWarning(WAS_OFFLINE))
    })
    const backend = yield* main.driver.connect({ peer: { service: FORWARDER, name: "" } })
    const inFlight = new InFlightCalls(backend, sessions.ownLeases)
    yield* inFlight.start
    const clock = yield* Effect.clock
    const tracer = yield* Effect.map(Effect.tracer, (tracer) => Tracing.isInstalled(tracer) ? tracer : undefined)
    const router = lifecycle = new RouterLifecycle({ settings, backend, sessions, inFlight, tracer, clock })

    // The handlers have their own runtime, which stops after the drain: a login that is under way must still bind.
    const binding = new WorkerRuntime({ concurrency: BIND_CONCURRENCY, gracePeriod: "1 second" })
    yield* Layer.build(BindHandlers.layer(sessions, perl, settings.frontendRole)).pipe(
      Effect.provideService(CurrentWorker, binding)
    )

    // Forked before the drain is added, so that the frontends' connections close after it.
    const frontendScope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const graceMillis = worker?.graceMillis ?? Duration.toMillis(DEFAULT_GRACE_PERIOD)
    const bindService = [...binding.services][0]!
    const service: typeof bindService = {
      ...bindService,
      isReady: () => bindService.isReady() && backend.isOnline && sessions.isUpToDate && router.served.length > 0,
      drain: Effect.uninterruptible(yield* Effect.cached(Effect.zipRight(router.drain(graceMillis), binding.drain)))
    }
    yield* Effect.acquireRelease(
      Effect.sync(() => worker?.services.add(service)),
      () => Effect.ensuring(service.drain, Effect.sync(() => worker?.services.delete(service)))
    )
    yield* Scope.extend(Effect.zipRight(router.start, connectFrontends(router, frontends)), frontendScope)
  })
