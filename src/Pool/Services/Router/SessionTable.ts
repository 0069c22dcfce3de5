/** The table of remote sessions, which every router holds in full. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { access, constants, mkdir } from "node:fs/promises"
import { dirname, join, resolve } from "node:path"
import type { BusError } from "../../../Bus/BusError.js"
import type { BusOptions } from "../../../Bus/BusOptions.js"
import type { Bus } from "../../../Bus/BusService.js"
import { LongInteger } from "../../../Rpc/Codec/Json/LongInteger.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import * as Replica from "../../../Worker/Cache/Replica.js"
import { PoolApi } from "../PoolApi.js"
import { PeerLeases, type Standing } from "./PeerLeases.js"
import type { Settings } from "./RouterSettings.js"
import * as SessionJournal from "./SessionJournal.js"

export interface Session {
  readonly name: string | null
  /** Where the client was when it was bound. Perl's routers deliver only there. */
  readonly frontend: string
  readonly auth: string | null
}

/** A request renews its session at most once in this part of the timeout, and a session lasts that much longer. */
const SLACK = 0.1

/** For the routers that are there to answer a newcomer's hello. */
const INTRODUCTION_MILLIS = 200

const CALLER_ID = /^\w{16,100}$/

export const textOf = (value: unknown): string | null => {
  if (value instanceof LongInteger) return value.digits
  return typeof value === "string" || typeof value === "number" || typeof value === "bigint" ? String(value) : null
}

const parse = (json: unknown): Session | undefined => {
  if (!Array.isArray(json) || typeof json[1] !== "string") return undefined
  const [name, address, auth] = json as [unknown, string, unknown]
  return { name: textOf(name), frontend: address.slice(address.indexOf("@") + 1), auth: textOf(auth) }
}

const print = ({ auth, frontend, name }: Session, callerId: string): string =>
  JSON.stringify([name, `priv/${callerId}@${frontend}`, auth])

/** The sessions at each name. Most names have one, and a set for each would double the table's memory. */
class Names {
  private readonly byName: Map<string, string | Set<string>> = new Map()

  get(name: string): Array<string> {
    const found = this.byName.get(name) ?? []
    return typeof found === "string" ? [found] : [...found]
  }

  move(callerId: string, from: string | null, to: string | null): void {
    if (from === to) return
    if (from !== null) {
      const found = this.byName.get(from)
      if (typeof found === "object") found.delete(callerId)
      if (typeof found !== "object" || found.size === 0) this.byName.delete(from)
    }
    if (to === null) return
    const found = this.byName.get(to)
    if (typeof found === "object") found.add(callerId)
    else this.byName.set(to, found === undefined ? callerId : new Set([found, callerId]))
  }
}

/** A pool with nowhere to write still routes. A file that was asked for by name must work. */
const fileOf = ({ frontendRole, sessionFile }: Settings): Effect.Effect<string | undefined> =>
  Effect.gen(function* () {
    if (sessionFile === false) return undefined
    const poolApi = Option.getOrUndefined(yield* Effect.serviceOption(PoolApi))
    if (sessionFile !== undefined) return resolve(poolApi?.configDir ?? "", sessionFile)
    if (poolApi === undefined) return undefined
    const file = join(poolApi.stateDir, `${poolApi.pool}.${frontendRole}.sessions`)
    return yield* Effect.tryPromise(async () => {
      await mkdir(dirname(file), { recursive: true, mode: 0o700 })
      await access(dirname(file), constants.W_OK)
      return file
    }).pipe(
      Effect.catchAll(() =>
        Effect.as(
          Effect.logWarning(`Cannot write ${file}, so sessions end with the last router. Set session_file.`),
          undefined
        )
      )
    )
  })

export class SessionTable {
  static make(
    settings: Settings,
    buses: ReadonlyArray<BusOptions> | undefined,
    standing: () => Standing,
    onDoubt: (doubt: Replica.Doubt) => Effect.Effect<void>,
    isBesidePerl: boolean
  ): Effect.Effect<SessionTable, BusError | CacheError, Bus | Scope.Scope> {
    return Effect.gen(function* () {
      const file = yield* fileOf(settings)
      const names = new Names()
      const circles: Array<PeerLeases> = []
      let journal: SessionJournal.SessionJournal | undefined
      // The first snapshot may be under way when these are heard of.
      const endedInStart: Array<string> = []
      let hasRestored = false
      const table = yield* Replica.make<Session>({
        name: "router",
        buses,
        file,
        rows: file === undefined ? undefined : SessionJournal.read(file),
        aroundSave: (save, isCurrent) => isCurrent ? SessionJournal.pruneAround(file!, save) : save(),
        onDoubt,
        // Perl would never tell of the logouts that it has taken since these were saved.
        trusts: ({ value }) => value === null || (hasRestored = !isBesidePerl),
        maxAge: settings.sessionSeconds,
        slack: SLACK,
        parse,
        print,
        onChange: (callerId, session, old) => {
          names.move(callerId, old?.name ?? null, session?.name ?? null)
          if (journal !== undefined) journal.add(callerId)
          else if (file !== undefined && circles.length > 0 && session === undefined) endedInStart.push(callerId)
        },
        onJoin: (connection, flushed) => {
          const circle = new PeerLeases(connection, flushed, standing)
          return Effect.map(circle.start, () => void circles.push(circle))
        }
      })
      if (hasRestored && table.hasPerlDump()) {
        yield* Effect.logWarning(
          `This router has restored sessions from ${file}, and a Perl router runs on another backend bus. `
            + "Any of them that Perl had ended meanwhile is logged in again."
        )
      }
      if (file !== undefined) {
        journal = yield* SessionJournal.SessionJournal.open(file, table.print)
        for (const callerId of endedInStart.splice(0)) journal.add(callerId)
      }
      const sessions = new SessionTable(table, names, journal, circles)
      yield* Effect.sleep(INTRODUCTION_MILLIS)
      yield* sessions.confirmed
      return sessions
    })
  }

  private constructor(
    private readonly table: Replica.Replica<Session>,
    private readonly names: Names,
    private readonly journal: SessionJournal.SessionJournal | undefined,
    /** One for each backend bus that has been reached. */
    readonly circles: ReadonlyArray<PeerLeases>
  ) {}

  /** On the router's own bus. */
  get home(): PeerLeases {
    return this.circles[0]!
  }

  /** Whether it has every change that a handler has been told is done. */
  get isFresh(): boolean {
    return this.home.hasLease && this.table.isCurrent()
  }

  get hasPerlDump(): boolean {
    return this.table.hasPerlDump()
  }

  /** For a request, which also keeps the session alive. */
  use(callerId: string): Session | undefined {
    const session = this.table.get(callerId)
    if (session !== undefined) this.table.touch(callerId)
    return session
  }

  has(callerId: string): boolean {
    return this.table.get(callerId) !== undefined
  }

  at(name: string): Array<string> {
    return this.names.get(name).filter((callerId) => this.has(callerId))
  }

  get confirmed(): Effect.Effect<void> {
    return Effect.suspend(() =>
      this.circles.length === 1
        ? this.home.confirmed
        : Effect.forEach([...this.circles], ({ confirmed }) => confirmed, { concurrency: "unbounded", discard: true })
    )
  }

  /** Completes once it is fresh. The request's deadline, or the router's stop, bounds the wait. */
  private get caughtUp(): Effect.Effect<void> {
    return Effect.suspend(() => this.isFresh ? Effect.void : Effect.delay(this.caughtUp, 10))
  }

  bind(callerId: string, session: Session): Effect.Effect<void> {
    return Effect.flatMap(this.caughtUp, () => {
      this.table.set(callerId, session)
      return this.confirmed
    })
  }

  /** Succeeds with the reason where the sessions have ended, and that could not be saved. */
  unbind(callerId: string | null, name: string | null): Effect.Effect<string | undefined> {
    // The first round lets a farewell that the handler has just sent be delivered while the address leads somewhere.
    return Effect.flatMap(Effect.zipRight(this.caughtUp, this.home.confirmed), () => {
      for (const each of name === null ? [] : this.at(name)) this.table.delete(each)
      // Also one that we do not hold, since a Perl router may.
      if (callerId !== null && CALLER_ID.test(callerId)) this.table.delete(callerId)
      return Effect.as(this.confirmed, this.journal?.flush())
    })
  }
}
