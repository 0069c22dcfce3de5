import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/BusError.js"
import type { Connection } from "../../../Bus/Mqtt/MqttConnection.js"
import type { Listener, Membership } from "../../../Bus/Mqtt/Subscriptions.js"

export interface TapOptions {
  readonly filters: ReadonlyArray<string>
  readonly qos: 0 | 1
  readonly onMessage: Listener["onMessage"]
  readonly isWanted: () => boolean
  /** Called once it has opened or closed. */
  readonly onChange?: (() => void) | undefined
}

/** Shared subscriptions that a router holds only while it can pass their messages on, so that others get the rest. */
export class ConditionalSubscription {
  private memberships: ReadonlyArray<Membership> = []
  /** Outlasts a closing, since the broker still sends what it had queued. */
  private scope: Scope.CloseableScope | undefined
  private readonly turn: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)
  private isAdjusting: boolean = false
  private lastComplaint: string = ""

  constructor(private readonly connection: Connection, private readonly options: TapOptions) {}

  get isOpen(): boolean {
    return this.memberships.length > 0 && this.memberships.every((membership) => membership.isHeld())
  }

  /** Opens or closes it, as `isWanted` says now. */
  get adjust(): Effect.Effect<void, BusError> {
    return this.turn.withPermits(1)(Effect.suspend(() => {
      if (!this.isWrong) return Effect.void
      return Effect.tap(this.memberships.length > 0 ? this.close : this.open, () => this.options.onChange?.())
    }))
  }

  /** `adjust`, in the background. What fails is tried again at the next poke. */
  poke(): void {
    if (this.isAdjusting || !this.isWrong) return
    this.isAdjusting = true
    this.connection.run(this.adjust.pipe(
      Effect.catchAll(({ message, reason }) =>
        reason === "Closed" || message === this.lastComplaint
          ? Effect.void
          : Effect.logError(
            `The router cannot subscribe on ${this.connection.settings.id}. ${this.lastComplaint = message}`
          )
      ),
      Effect.ensuring(Effect.sync(() => this.isAdjusting = false))
    ))
  }

  private get isWrong(): boolean {
    const isWanted = this.options.isWanted()
    return this.memberships.length > 0 ? !isWanted : isWanted && this.connection.isOnline
  }

  private get open(): Effect.Effect<void, BusError> {
    return Effect.gen(this, function* () {
      const { filters, onMessage, qos } = this.options
      if (this.scope !== undefined) yield* Scope.close(this.scope, Exit.void)
      const scope = this.scope = yield* Scope.make()
      // A subscription would wait out the bus's timeout for its return, and keep a stop waiting too.
      const lost = Effect.unsafeMakeLatch()
      yield* Scope.extend(this.connection.watch(() => lost.unsafeOpen()), scope)
      yield* Effect.forEach(filters, (filter) => this.connection.listen(filter, { qos }, { onMessage }), {
        concurrency: "unbounded"
      }).pipe(
        Effect.map((memberships) => this.memberships = memberships),
        Scope.extend(scope),
        Effect.interruptible,
        Effect.raceFirst(Effect.interruptible(lost.await)),
        Effect.ensuring(Effect.suspend(() => this.memberships.length > 0 ? Effect.void : Scope.close(scope, Exit.void)))
      )
    })
  }

  private get close(): Effect.Effect<void> {
    const { memberships } = this
    this.memberships = []
    return this.connection.leave(memberships)
  }
}
