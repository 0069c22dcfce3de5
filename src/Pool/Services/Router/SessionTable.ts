/**
 * The sessions of remote clients, in a shared cache that every router holds in full.
 *
 * A login or logout is written to the cache and to the `SessionJournal`. It is answered only after a barrier of
 * `PeerLeases`, when no router can forward with the old session any more.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { access, constants, mkdir } from "node:fs/promises"
import { dirname, join, resolve } from "node:path"
import type { Bus, BusError, Options as BusOptions } from "../../../Bus/Bus.js"
import { LongInteger } from "../../../Rpc/Codec/Json/LongInteger.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import * as Replica from "../../../Worker/Cache/Replica.js"
import { pollUntil } from "../../../Worker/internal/Scheduling.js"
import { PoolApi } from "../PoolApi.js"
import { PeerLeases, type RouterStatus } from "./PeerLeases.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { Settings } from "./RouterSettings.js"
import { pruneJournalAround, readJournal, SessionJournal } from "./SessionJournal.js"

export interface Session {
  /** The address that it is bound to, without the role: `user-7` for `frontend.user-7`. */
  readonly name: string | null
  /** Where the client was when it was bound. Perl's routers deliver only there. */
  readonly frontend: string
  readonly auth: string | null
}

/** A request renews its session at most once in this fraction of the timeout, and a session lasts that much longer. */
const SLACK = 0.1

/** How long a start waits for the other routers to answer its first heartbeat. */
const PEER_DISCOVERY_MILLIS = 200

const CALLER_ID = /^\w{16,100}$/

/** Perl sends a text of digits as a number. */
export const textOf = (value: unknown): string | null => {
  if (value instanceof LongInteger) return value.digits
  return typeof value === "string" || typeof value === "number" || typeof value === "bigint" ? String(value) : null
}

const parse = (json: unknown): Session | undefined => {
  if (!Array.isArray(json) || typeof json[1] !== "string") return undefined
  const [name, caller, auth] = json as [unknown, string, unknown]
  return { name: textOf(name), frontend: RouterAddresses.parseCaller(caller)[1] ?? caller, auth: textOf(auth) }
}

const print = ({ auth, frontend, name }: Session, callerId: string): string =>
  JSON.stringify([name, RouterAddresses.printCaller(callerId, frontend), auth])

/** The callers bound to each name. Most names have one, and a set for each would double the table's memory. */
class NameIndex {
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
    const warning = `Cannot write ${file}, so sessions end with the last router. Set session_file.`
    return yield* Effect.tryPromise(async () => {
      await mkdir(dirname(file), { recursive: true, mode: 0o700 })
      await access(dirname(file), constants.W_OK)
      return file
    }).pipe(Effect.orElse(() => Effect.as(Effect.logWarning(warning), undefined)))
  })

export class SessionTable {
  static make(
    settings: Settings,
    buses: ReadonlyArray<BusOptions> | undefined,
    ownStatus: () => RouterStatus,
    onMissingDump: (why: Replica.MissingDump) => Effect.Effect<void>,
    isBesidePerl: boolean
  ): Effect.Effect<SessionTable, BusError | CacheError, Bus | Scope.Scope> {
    return Effect.gen(function* () {
      const file = yield* fileOf(settings)
      const names = new NameIndex()
      const allLeases: Array<PeerLeases> = []
      let journal: SessionJournal | undefined
      // Logouts that arrive before the journal is open. The first save may already be under way, and lack them.
      const earlyLogouts: Array<string> = []
      let hasRestored = false
      const replica = yield* Replica.make<Session>({
        name: "router",
        buses,
        file,
        journalRows: file === undefined ? undefined : readJournal(file),
        aroundSave: (save) => pruneJournalAround(file!, save),
        onMissingDump,
        // Beside Perl only the saved logouts are loaded: Perl would never report which sessions it has ended since.
        shouldLoad: ({ value }) => value === null || (hasRestored = !isBesidePerl),
        maxAge: settings.sessionSeconds,
        slack: SLACK,
        parse,
        print,
        onChange: (callerId, session, old) => {
          names.move(callerId, old?.name ?? null, session?.name ?? null)
          if (journal !== undefined) journal.add(callerId)
          else if (file !== undefined && allLeases.length > 0 && session === undefined) earlyLogouts.push(callerId)
        },
        onJoin: (connection, flushed) => {
          const leases = new PeerLeases(connection, flushed, ownStatus)
          return Effect.map(leases.start, () => void allLeases.push(leases))
        }
      })
      if (hasRestored && replica.hasPerlDump()) {
        yield* Effect.logWarning(
          `This router has restored sessions from ${file}, and a Perl router runs on another backend bus. `
            + "Any of them that Perl had ended meanwhile is logged in again."
        )
      }
      if (file !== undefined) {
        journal = new SessionJournal(file, replica.print, (line) => allLeases[0]!.connection.run(line))
        yield* journal.start
        for (const callerId of earlyLogouts.splice(0)) journal.add(callerId)
      }
      const sessions = new SessionTable(replica, names, journal, allLeases)
      yield* Effect.delay(sessions.barrier, PEER_DISCOVERY_MILLIS)
      return sessions
    })
  }

  private constructor(
    private readonly replica: Replica.Replica<Session>,
    private readonly names: NameIndex,
    private readonly journal: SessionJournal | undefined,
    /** One for each backend bus that has been reached. */
    readonly allLeases: ReadonlyArray<PeerLeases>
  ) {}

  /** Those on the router's own bus. */
  get ownLeases(): PeerLeases {
    return this.allLeases[0]!
  }

  /** Whether it has every login and logout that any router has answered. Only then may this router forward. */
  get isUpToDate(): boolean {
    return this.ownLeases.hasLease && this.replica.isCurrent()
  }

  get hasPerlDump(): boolean {
    return this.replica.hasPerlDump()
  }

  /** Gets the session for a request, which also keeps it from expiring. */
  getAndTouch(callerId: string): Session | undefined {
    const session = this.replica.get(callerId)
    if (session !== undefined) this.replica.touch(callerId)
    return session
  }

  has(callerId: string): boolean {
    return this.replica.get(callerId) !== undefined
  }

  callersAt(name: string): Array<string> {
    return this.names.get(name).filter((callerId) => this.has(callerId))
  }

  /** A barrier on every backend bus. */
  get barrier(): Effect.Effect<unknown> {
    // With one bus this forks no fibers, which would add about a third to the cost of a bind.
    const { allLeases } = this
    return Effect.suspend(() => Effect.all(allLeases.map(({ barrier }) => barrier), { concurrency: allLeases.length }))
  }

  /** Like `unbind`, it first waits to be up to date. The request's deadline, or the router's stop, bounds that. */
  bind(callerId: string, session: Session): Effect.Effect<unknown> {
    return Effect.flatMap(pollUntil(() => this.isUpToDate), () => {
      this.replica.set(callerId, session)
      return this.barrier
    })
  }

  /** Ends a caller's session, and all that are bound to `name`. Succeeds with the reason, if that was not saved. */
  unbind(callerId: string | null, name: string | null): Effect.Effect<string | undefined> {
    // The first barrier lets routers deliver a notification that was sent just before, while its session still exists.
    return Effect.flatMap(Effect.zipRight(pollUntil(() => this.isUpToDate), this.ownLeases.barrier), () => {
      for (const each of name === null ? [] : this.callersAt(name)) this.replica.delete(each)
      // Even if we do not hold that session, since a Perl router may.
      if (callerId !== null && CALLER_ID.test(callerId)) this.replica.delete(callerId)
      return Effect.as(this.barrier, this.journal?.flush())
    })
  }
}
