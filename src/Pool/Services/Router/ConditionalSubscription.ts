import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/BusError.js"
import type { Connection, Consumer } from "../../../Bus/Driver.js"

export interface TapOptions {
  /** One effect for each consumer that it holds. */
  readonly consumers: ReadonlyArray<Effect.Effect<Consumer, BusError, Scope.Scope>>
  readonly isWanted: () => boolean
  /** Called once it has opened or closed. */
  readonly onChange?: (() => void) | undefined
}

/** Shared subscriptions that a router holds only while it can pass their messages on, so that others get the rest. */
export class ConditionalSubscription {
  private consumers: ReadonlyArray<Consumer> = []
  /** Outlasts a closing, since the broker still sends what it had queued. */
  private scope: Scope.CloseableScope | undefined
  private readonly turn: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)
  private isAdjusting: boolean = false
  private lastComplaint: string = ""

  constructor(private readonly connection: Connection, private readonly options: TapOptions) {}

  get isOpen(): boolean {
    return this.consumers.length > 0 && this.consumers.every((consumer) => consumer.isActive())
  }

  /** Opens or closes it, as `isWanted` says now. */
  get adjust(): Effect.Effect<void, BusError> {
    return this.turn.withPermits(1)(Effect.suspend(() => {
      if (!this.isWrong) return Effect.void
      return Effect.tap(this.consumers.length > 0 ? this.close : this.open, () => this.options.onChange?.())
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
    return this.consumers.length > 0 ? !isWanted : isWanted && this.connection.isOnline
  }

  private get open(): Effect.Effect<void, BusError> {
    return Effect.gen(this, function* () {
      if (this.scope !== undefined) yield* Scope.close(this.scope, Exit.void)
      const scope = this.scope = yield* Scope.make()
      // A subscription would wait out the bus's timeout for its return, and keep a stop waiting too.
      const lost = Effect.unsafeMakeLatch()
      yield* Scope.extend(this.connection.watch(() => lost.unsafeOpen()), scope)
      yield* Effect.all(this.options.consumers, { concurrency: "unbounded" }).pipe(
        Effect.map((consumers) => this.consumers = consumers),
        Scope.extend(scope),
        Effect.interruptible,
        Effect.raceFirst(Effect.interruptible(lost.await)),
        Effect.ensuring(Effect.suspend(() => this.consumers.length > 0 ? Effect.void : Scope.close(scope, Exit.void)))
      )
    })
  }

  private get close(): Effect.Effect<void> {
    const { consumers } = this
    this.consumers = []
    return this.connection.leave(consumers)
  }
}
