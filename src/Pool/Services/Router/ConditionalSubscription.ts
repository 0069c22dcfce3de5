/** Consumers that a router keeps only while it can pass their messages on, so that other routers get the rest. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/Bus.js"
import type { Connection, Consumer } from "../../../Bus/Driver.js"

interface Options {
  /** One effect for each consumer that it holds. */
  readonly consumers: ReadonlyArray<Effect.Effect<Consumer, BusError, Scope.Scope>>
  readonly isWanted: () => boolean
  /** Called once it has opened or closed. */
  readonly onChange?: (() => void) | undefined
}

export class ConditionalSubscription {
  private consumers: ReadonlyArray<Consumer> = []
  /** The consumers' scope. It stays open after they leave, since the broker still sends what it had queued. */
  private scope: Scope.CloseableScope | undefined
  private readonly mutex: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)
  private isUpdating: boolean = false
  private lastError: string = ""

  constructor(private readonly connection: Connection, private readonly options: Options) {}

  get isOpen(): boolean {
    return this.consumers.length > 0 && this.consumers.every((consumer) => consumer.isActive())
  }

  /** Opens or closes it, as `isWanted` says now. */
  get update(): Effect.Effect<void, BusError> {
    return this.mutex.withPermits(1)(Effect.suspend(() => {
      if (!this.needsUpdate) return Effect.void
      return Effect.tap(this.consumers.length > 0 ? this.close : this.open, () => this.options.onChange?.())
    }))
  }

  /** After a failure, the next call tries again. An error that repeats is logged once. */
  updateInBackground(): void {
    if (this.isUpdating || !this.needsUpdate) return
    this.isUpdating = true
    this.connection.run(this.update.pipe(
      Effect.catchAll(({ message, reason }) => {
        if (reason === "Closed" || message === this.lastError) return Effect.void
        this.lastError = message
        return Effect.logError(`The router cannot subscribe on ${this.connection.settings.id}. ${message}`)
      }),
      Effect.ensuring(Effect.sync(() => this.isUpdating = false))
    ))
  }

  private get needsUpdate(): boolean {
    const isWanted = this.options.isWanted()
    return this.consumers.length > 0 ? !isWanted : isWanted && this.connection.isOnline
  }

  private get open(): Effect.Effect<void, BusError> {
    return Effect.gen(this, function* () {
      if (this.scope !== undefined) yield* Scope.close(this.scope, Exit.void)
      const scope = this.scope = yield* Scope.make()
      // Stops when the connection is lost, or `consume` would wait for the bus's timeout and hold up a stop.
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
