/** Which subscriptions a router holds at each moment, and in which order it gives them up on a stop. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/BusError.js"
import { type Connection, WORKER_GROUP } from "../../../Bus/Driver.js"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import { waitAtMost } from "../../../Bus/internal/Timers.js"
import { controlAddress } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { ConditionalSubscription } from "./ConditionalSubscription.js"
import { ForwardToBackend, HOLD_MILLIS, type Parts } from "./ForwardToBackend.js"
import { ForwardToFrontend } from "./ForwardToFrontend.js"
import { FrontendConnection } from "./FrontendConnection.js"
import type { Standing } from "./PeerLeases.js"
import * as RouterAddresses from "./RouterAddresses.js"

const TICK_MILLIS = 250

/** After its backend's return, a router that is not needed gives the workers this long to reconnect too. */
const REJOIN_MILLIS = 5_000

/** Past the grace period: for the answers that workers give at its end, and then for leaving the last lanes. */
const OVERTIME_MILLIS = 500
const LEAVE_MILLIS = 1_000

/** While a stop waits for calls: the pause before each check whether a Perl router takes their responses. */
const PERL_CHECK_MILLIS = 250

const GROUP = { group: WORKER_GROUP }

/** The two addresses at which the routers take a role's requests or notifications. */
const lanes = (kind: Address.Kind, role: string): Array<Address.Address> =>
  [Address.make(kind, [`${role}-1`]), Address.make(kind, [`${role}-2`])]

const all = (taps: ReadonlyArray<ConditionalSubscription>): Effect.Effect<void, BusError> =>
  Effect.forEach(taps, (tap) => tap.adjust, { concurrency: "unbounded", discard: true })

export class RouterLifecycle {
  private state: "serving" | "draining" | "leaving" = "serving"
  private readonly frontends: Array<FrontendConnection> = []
  private readonly requests: Map<FrontendConnection, ConditionalSubscription> = new Map()
  /** Every tap but those for requests. */
  private readonly taps: Array<ConditionalSubscription>
  private readonly inbound: ForwardToBackend
  private readonly outbound: ForwardToFrontend
  private freshAt: number = -Infinity
  private rejoinAt: number = -Infinity

  constructor(private readonly parts: Parts) {
    const { backend, sessions, settings } = parts
    const isWanted = (): boolean =>
      this.state !== "leaving" && this.frontends.some((frontend) => this.deliversTo(frontend))
    this.inbound = new ForwardToBackend(parts)
    this.outbound = new ForwardToFrontend(parts, this.frontends)
    this.taps = [
      // On the session table's connection, so that notifications and changes of address keep their order.
      new ConditionalSubscription(sessions.home.connection, {
        consumers: lanes("notification", settings.frontendRole).map((address) =>
          sessions.home.connection.consume(address, GROUP, (message) => this.outbound.onNotification(message))
        ),
        isWanted
      }),
      new ConditionalSubscription(backend, {
        consumers: [backend.consumeDeaths(GROUP, (peer) => this.outbound.onDeath(peer))],
        isWanted
      })
    ]
  }

  /** The frontends whose requests it takes. */
  get served(): Array<string> {
    return this.state === "serving" ? [...this.requests].flatMap(([{ id }, tap]) => tap.isOpen ? [id] : []) : []
  }

  get start(): Effect.Effect<void, never, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { backend, sessions } = this.parts
      sessions.home.onRenewed = () => this.inbound.release()
      yield* backend.watch((isOnline) => {
        this.rejoinAt = backend.timers.now() + REJOIN_MILLIS
        if (!isOnline) this.frontends.forEach((frontend) => frontend.announceDeath())
        this.poke()
      })
      yield* Effect.sync(() => this.poke()).pipe(
        Effect.zipRight(Effect.sleep(TICK_MILLIS)),
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped
      )
    })
  }

  /** Succeeds once the frontend's requests are being taken, unless a bus is away. */
  add(connection: Connection): Effect.Effect<void, BusError, Scope.Scope> {
    const { backend, sessions } = this.parts
    const { id: backendId, role } = backend.settings
    const frontend = new FrontendConnection(connection)
    const responses = new ConditionalSubscription(backend, {
      consumers: RouterAddresses.all(frontend.id).map((address) =>
        backend.consume(address, GROUP, (message) => this.outbound.onResponse(frontend, message))
      ),
      isWanted: () => this.state !== "leaving" && this.deliversTo(frontend)
    })
    // A group for each backend bus, since nobody knows which of them has the call.
    const controls = new ConditionalSubscription(connection, {
      consumers: [connection.consume(
        controlAddress(role, Address.WILDCARD),
        { group: `${WORKER_GROUP}-${backendId}` },
        (message) => this.inbound.onControl(frontend, message)
      )],
      isWanted: () => this.state !== "leaving" && backend.isOnline
    })
    let hasOpened = false
    const requests: ConditionalSubscription = new ConditionalSubscription(connection, {
      consumers: lanes("request", role).map((address) =>
        connection.consume(address, { ...GROUP, isReliable: true }, (each) => this.inbound.onRequest(frontend, each))
      ),
      isWanted: () => {
        const now = backend.timers.now()
        if (sessions.isFresh) this.freshAt = now
        return this.state === "serving" && connection.isOnline && responses.isOpen && now - this.freshAt < HOLD_MILLIS
          && (now >= this.rejoinAt || !this.isCovered(frontend, (bus) => bus !== backendId))
      },
      onChange: () => {
        // Whatever was on its way while a bus was away is lost, and so may be what waited while there was no router.
        if (requests.isOpen && (hasOpened || !this.isCovered(frontend, () => true))) frontend.announceDeath()
        hasOpened ||= requests.isOpen
        for (const circle of sessions.circles) circle.hello()
      }
    })
    this.frontends.push(frontend)
    this.taps.push(responses, controls)
    this.requests.set(frontend, requests)
    return connection.watch(() => this.poke()).pipe(
      Effect.zipRight(all([...this.taps])),
      Effect.zipRight(requests.adjust)
    )
  }

  /** Takes no more requests, and sees to it that those which it has taken get their responses. */
  drain(graceMillis: number): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { backend, ledger, sessions, settings } = this.parts
      const isLast = (isOn: (bus: string) => boolean): Array<FrontendConnection> =>
        this.frontends.filter((frontend) => !this.isCovered(frontend, isOn))
      let isDone = false
      yield* waitAtMost(
        graceMillis + OVERTIME_MILLIS,
        Effect.gen(this, function* () {
          this.state = "draining"
          for (const circle of sessions.circles) circle.hello()
          // Of several routers that stop at once, at least the last to say so knows that none stays.
          yield* sessions.confirmed
          for (const frontend of isLast(() => true)) frontend.announceDeath()
          yield* Effect.ignore(all([...this.requests.values()]))
          yield* Effect.forEach(this.frontends, ({ caughtUp }) => caughtUp, { concurrency: "unbounded" })
          yield* Effect.raceFirst(this.answered, this.leaveToPerl)
          isDone = true
          if (isLast((bus) => bus === backend.settings.id).length > 0) yield* Effect.sleep(settings.shutdownMillis)
        })
      )
      if (!isDone) {
        yield* Effect.logWarning(
          `The grace period of ${graceMillis} ms is over, and ${ledger.size} routed calls are open`
        )
        // Another router of this bus still delivers the responses for a frontend that it covers.
        const orphaned = isLast((bus) => bus === backend.settings.id).flatMap(({ id }) => RouterAddresses.all(id))
        DroppedRequests.add(orphaned.reduce((sum, lane) => sum + ledger.sizeOf(lane), this.inbound.heldCount))
        for (const { connection } of this.frontends) connection.reportsDeathOnClose = true
      }
      this.state = "leaving"
      yield* waitAtMost(LEAVE_MILLIS, Effect.zipRight(Effect.ignore(all(this.taps)), backend.caughtUp))
      ledger.tell()
    })
  }

  private get answered(): Effect.Effect<void> {
    return Effect.suspend(() => this.parts.ledger.size === 0 ? Effect.void : Effect.delay(this.answered, 10))
  }

  private get leaveToPerl(): Effect.Effect<never> {
    const { ledger } = this.parts
    return Effect.forEach(this.frontends, ({ id }) => ledger.leaveToPerl(id), { concurrency: "unbounded" }).pipe(
      Effect.delay(PERL_CHECK_MILLIS),
      Effect.forever
    )
  }

  private poke(): void {
    this.inbound.release()
    for (const tap of this.taps) tap.poke()
    // A drain closes these itself, once it has warned the clients.
    if (this.state === "serving") this.requests.forEach((tap) => tap.poke())
  }

  /** While a frontend is away, its messages are better left to a router that has it, or else held for its return. */
  private deliversTo(frontend: FrontendConnection): boolean {
    return frontend.connection.isOnline || !this.isCovered(frontend, (bus) => bus === this.parts.backend.settings.id)
  }

  /** Whether another router, on such a backend bus, takes the frontend's requests. */
  private isCovered({ id }: FrontendConnection, isOn: (bus: string) => boolean): boolean {
    const covers = ({ bus, frontends }: Standing): boolean => isOn(bus) && frontends.includes(id)
    return this.parts.sessions.circles.some(({ peers }) => [...peers.values()].some(covers))
  }
}
