/**
 * The clock by which a cache's entries age, in seconds.
 *
 * It starts as the wall clock, and ignores it when that is stepped, so entries keep their age and their order.
 * Messages and files hold wall-clock times, converted at the moment when they are written or read.
 */
import type * as Clock from "effect/Clock"
import * as MonotonicTime from "../../Bus/internal/MonotonicTime.js"

/** A smaller difference is not a step, only the jitter of reading two clocks. */
const STEP_SECONDS = 1

/** A message that seems to have taken longer than this comes from a host whose clock is set differently. */
const SKEW_SECONDS = 300

/** How soon after a host wakes its old connections are found dead. */
const WAKING_SECONDS = 120

export interface Step {
  readonly seconds: number
  /** When it was noticed. */
  readonly at: number
}

export class ExpiryClock {
  /** The wall clock minus this one. In whole seconds, so that times convert exactly, and alike for all members. */
  private offset: number = 0
  private origin: number
  private lastWall: number
  private lastStep: Step | undefined

  constructor(private readonly clock: Clock.Clock) {
    this.lastWall = clock.unsafeCurrentTimeMillis() / 1000
    this.origin = this.lastWall - MonotonicTime.millisOf(clock) / 1000
  }

  /** Reads the wall clock, and notices whether it has been stepped. */
  wall(): number {
    const wall = this.clock.unsafeCurrentTimeMillis() / 1000
    if (wall === this.lastWall) return wall
    this.lastWall = wall
    const steady = this.origin + MonotonicTime.millisOf(this.clock) / 1000
    const step = wall - this.offset - steady
    // A process that is paused between the two readings finds a step, and its reverse at the next reading.
    if (Math.abs(step) > STEP_SECONDS) {
      this.offset += Math.round(step)
      this.lastStep = { seconds: Math.round(step), at: wall - this.offset }
    }
    return wall
  }

  now(): number {
    return this.wall() - this.offset
  }

  toWall(time: number): number {
    this.wall()
    return time + this.offset
  }

  fromWall(time: number): number {
    this.wall()
    return time - this.offset
  }

  /** What to add to the times in a message, given its sender's wall clock at sending. */
  skewOf(sentAt: number): number {
    const skew = Math.round(this.wall() - sentAt)
    return Number.isFinite(skew) && Math.abs(skew) > SKEW_SECONDS ? skew : 0
  }

  /** The connection still works, so no step so far came from a suspended host. */
  onConnectionAlive(): void {
    this.wall()
    this.lastStep = undefined
  }

  /**
   * A suspended host's monotonic clock stands still, so its waking looks like a step forward. If the connection is
   * lost soon after such a step, the time really did pass. This clock then catches up, and the step is returned.
   */
  onConnectionLost(): Step | undefined {
    const now = this.now()
    const step = this.lastStep
    this.lastStep = undefined
    if (step === undefined || step.seconds < 0 || now - step.at > WAKING_SECONDS) return undefined
    this.offset -= step.seconds
    this.origin += step.seconds
    return step
  }
}
