/** Decides what a router consumes as its buses come and go, and in which order it stops. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/Bus.js"
import { type Connection, WORKER_GROUP } from "../../../Bus/Driver.js"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import { waitAtMost } from "../../../Bus/internal/Timers.js"
import { controlAddress } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { forkForever, pollUntil } from "../../../Worker/internal/Scheduling.js"
import { ConditionalSubscription } from "./ConditionalSubscription.js"
import { ForwardToBackend, HOLD_MILLIS } from "./ForwardToBackend.js"
import { ForwardToFrontend } from "./ForwardToFrontend.js"
import { FrontendConnection } from "./FrontendConnection.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { RouterDependencies } from "./RouterDependencies.js"

const TICK_MILLIS = 250

/** After its backend's return, a router that is not needed gives the workers this long to reconnect too. */
const REJOIN_MILLIS = 5_000

/** Past the grace period: for the answers that workers give at its end, and then for the last consumers to leave. */
const OVERTIME_MILLIS = 500
const LEAVE_MILLIS = 1_000

/** While a stop waits for calls: the pause before each check whether a Perl router takes their responses. */
const PERL_CHECK_MILLIS = 250

const GROUP = { group: WORKER_GROUP }

const updateAll = (subscriptions: ReadonlyArray<ConditionalSubscription>): Effect.Effect<unknown, BusError> =>
  Effect.forEach(subscriptions, ({ update }) => update, { concurrency: "unbounded" })

export class RouterLifecycle {
  private state: "serving" | "draining" | "leaving" = "serving"
  private readonly frontends: Array<FrontendConnection> = []
  private readonly requests: Map<FrontendConnection, ConditionalSubscription> = new Map()
  /** The subscriptions for everything but requests. They stay open during a drain. */
  private readonly others: Array<ConditionalSubscription>
  private readonly toBackend: ForwardToBackend
  private readonly toFrontend: ForwardToFrontend
  /** When the session table was last found up to date. */
  private upToDateAt: number = -Infinity
  private rejoinAt: number = -Infinity

  constructor(private readonly dependencies: RouterDependencies) {
    const { backend, sessions, settings } = dependencies
    const isWanted = (): boolean => this.frontends.some((frontend) => this.deliversTo(frontend))
    // The session table's connection, so that notifications stay in order with the logins and logouts.
    const { connection } = sessions.ownLeases
    this.toBackend = new ForwardToBackend(dependencies)
    this.toFrontend = new ForwardToFrontend(dependencies, this.frontends)
    const notifications = RouterAddresses.pair("notification", settings.frontendRole).map((address) =>
      connection.consume(address, GROUP, (message) => this.toFrontend.onNotification(message))
    )
    const deaths = backend.consumeDeaths(GROUP, (peer) => this.toFrontend.onDeath(peer))
    this.others = [
      new ConditionalSubscription(connection, { consumers: notifications, isWanted }),
      new ConditionalSubscription(backend, { consumers: [deaths], isWanted })
    ]
  }

  /** The ids of the frontends whose requests it takes. */
  get served(): Array<string> {
    return this.state === "serving" ? [...this.requests].flatMap(([{ id }, { isOpen }]) => isOpen ? [id] : []) : []
  }

  get start(): Effect.Effect<void, never, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { backend, sessions } = this.dependencies
      sessions.ownLeases.onRenewed = () => this.toBackend.forwardHeld()
      yield* backend.watch((isOnline) => {
        this.rejoinAt = backend.timers.now() + REJOIN_MILLIS
        if (!isOnline) this.frontends.forEach((frontend) => frontend.announceDeath())
        this.reconcile()
      })
      yield* forkForever(Effect.zipRight(Effect.sync(() => this.reconcile()), Effect.sleep(TICK_MILLIS)))
    })
  }

  /** Succeeds once the frontend's requests are being taken, unless a bus is offline. */
  addFrontend(connection: Connection): Effect.Effect<void, BusError, Scope.Scope> {
    const { backend, sessions } = this.dependencies
    const { id: backendId, role } = backend.settings
    const frontend = new FrontendConnection(connection)
    const responses = new ConditionalSubscription(backend, {
      consumers: RouterAddresses.responses(frontend.id).map((address) =>
        backend.consume(address, GROUP, (message) => this.toFrontend.onResponse(frontend, message))
      ),
      isWanted: () => this.deliversTo(frontend)
    })
    // Cancellations and stream reads have a group for each backend bus, since nobody knows which bus has the call.
    const controls = new ConditionalSubscription(connection, {
      consumers: [connection.consume(
        controlAddress(role, Address.WILDCARD),
        { group: `${WORKER_GROUP}-${backendId}` },
        (message) => this.toBackend.onControl(frontend, message)
      )],
      isWanted: () => this.state !== "leaving" && backend.isOnline
    })
    let hasOpened = false
    const requests: ConditionalSubscription = new ConditionalSubscription(connection, {
      consumers: RouterAddresses.pair("request", role).map((address) =>
        connection.consume(address, { ...GROUP, isReliable: true }, (each) => this.toBackend.onRequest(frontend, each))
      ),
      isWanted: () => {
        const now = backend.timers.now()
        if (sessions.isUpToDate) this.upToDateAt = now
        const canForward = connection.isOnline && responses.isOpen && now - this.upToDateAt < HOLD_MILLIS
        return this.state === "serving" && canForward
          && (now >= this.rejoinAt || !this.hasOtherRouter(frontend, (bus) => bus !== backendId))
      },
      onChange: () => {
        // Calls may have been lost while a bus was offline, or while the frontend had no router.
        if (requests.isOpen && (hasOpened || !this.hasOtherRouter(frontend))) frontend.announceDeath()
        hasOpened ||= requests.isOpen
        for (const leases of sessions.allLeases) leases.sendHeartbeat()
      }
    })
    this.frontends.push(frontend)
    this.others.push(responses, controls)
    this.requests.set(frontend, requests)
    return connection.watch(() => this.reconcile()).pipe(
      Effect.zipRight(updateAll([...this.others])),
      Effect.zipRight(requests.update)
    )
  }

  /** Takes no more requests, and sees to it that those which it has taken get their responses. */
  drain(graceMillis: number): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { backend, inFlight, sessions, settings } = this.dependencies
      const dependentFrontends = (): Array<FrontendConnection> =>
        this.frontends.filter((frontend) => !this.hasOtherRouter(frontend, (bus) => bus === backend.settings.id))
      const checkForPerl = Effect.suspend(() =>
        Effect.forEach(this.frontends, ({ id }) => inFlight.forgetIfPerlDelivers(id), { concurrency: "unbounded" })
      )
      let isDone = false
      const finishCalls = Effect.gen(this, function* () {
        this.state = "draining"
        for (const leases of sessions.allLeases) leases.sendHeartbeat()
        // If several routers stop at once, the barrier lets at least the last of them see that none stays.
        yield* sessions.barrier
        for (const frontend of this.frontends) if (!this.hasOtherRouter(frontend)) frontend.announceDeath()
        yield* Effect.ignore(updateAll([...this.requests.values()]))
        yield* Effect.forEach(this.frontends, ({ caughtUp }) => caughtUp, { concurrency: "unbounded" })
        const answered = pollUntil(() => inFlight.size === 0)
        yield* Effect.raceFirst(answered, Effect.forever(Effect.delay(checkForPerl, PERL_CHECK_MILLIS)))
        isDone = true
        if (dependentFrontends().length > 0) yield* Effect.sleep(settings.shutdownMillis)
      })
      yield* waitAtMost(graceMillis + OVERTIME_MILLIS, finishCalls)
      if (!isDone) {
        const open = inFlight.size
        yield* Effect.logWarning(`The grace period of ${graceMillis} ms is over, and ${open} routed calls are open`)
        // The calls of the other frontends are not lost: another router of this bus delivers their responses.
        const lost = inFlight.expectedAt(dependentFrontends().flatMap(({ id }) => RouterAddresses.responses(id)))
        DroppedRequests.add(lost.length + this.toBackend.heldCount)
        for (const { connection } of this.frontends) connection.reportsDeathOnClose = true
      }
      this.state = "leaving"
      yield* waitAtMost(LEAVE_MILLIS, Effect.zipRight(Effect.ignore(updateAll(this.others)), backend.caughtUp))
      inFlight.sendReport()
    })
  }

  /** Brings the held requests and the subscriptions in line with the state of the buses and the session table. */
  private reconcile(): void {
    this.toBackend.forwardHeld()
    for (const subscription of this.others) subscription.updateInBackground()
    // A drain closes these itself, once it has warned the clients.
    if (this.state === "serving") this.requests.forEach((subscription) => subscription.updateInBackground())
  }

  /** While a frontend is offline, its messages are left to a router that reaches it, or else held for its return. */
  private deliversTo(frontend: FrontendConnection): boolean {
    const isOwnBus = (bus: string): boolean => bus === this.dependencies.backend.settings.id
    return this.state !== "leaving" && (frontend.connection.isOnline || !this.hasOtherRouter(frontend, isOwnBus))
  }

  /** Whether another router takes the frontend's requests. Only those count whose backend bus passes `isOn`. */
  private hasOtherRouter({ id }: FrontendConnection, isOn: (bus: string) => boolean = () => true): boolean {
    const routers = this.dependencies.sessions.allLeases.flatMap(({ peers }) => [...peers.values()])
    return routers.some(({ bus, frontends }) => isOn(bus) && frontends.includes(id))
  }
}
