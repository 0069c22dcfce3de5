/** `bkpr restart-workers`: asks pools over the bus to replace workers, and follows their progress. */
import * as Effect from "effect/Effect"
import { createInterface } from "node:readline"
import type { Bus } from "../../Bus/BusService.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import { printable } from "../../Bus/internal/SafeText.js"
import { matches, Registry, SUPERVISOR_CLASS } from "../../Pool/Services/Registry/RegistryContract.js"
import type { RestartProgress, WorkerFilter, WorkerStatus } from "../../Pool/Services/Registry/RegistryContract.js"
import * as Client from "../../Rpc/Client.js"
import { asAdmin, type BusFlags, statuses, withBus } from "../internal/BusConnection.js"
import { type CliError, failure, usage } from "../internal/CliError.js"
import { count, print, toJson } from "../internal/TerminalOutput.js"

interface Flags extends BusFlags, WorkerFilter {
  readonly all: boolean
  readonly reload: boolean
  readonly delay: number | undefined
  readonly yes: boolean
}

const POLL_MILLIS = 300

/** How long to wait for a pool of ours to report on the restart, and for a Perl pool to show a new process. */
const SILENCE_MILLIS = 15_000
const PERL_SILENCE_MILLIS = 90_000

/** Perl stops a worker before it starts the next, so with no delay its service would have a gap. */
const PERL_DELAY = 2

/** A pool that is to restart. */
interface Target {
  readonly host: string
  readonly pool: string
  readonly isPerl: boolean
  /** The class and pid of each process that is to be replaced. */
  readonly workers: ReadonlyArray<{ readonly class: string, readonly pid?: number | undefined }>
}

/** How far a pool has got. */
type Progress = Omit<RestartProgress, "id">

const inPool = (found: ReadonlyArray<WorkerStatus>, { host, pool }: Pick<Target, "host" | "pool">): Array<WorkerStatus> =>
  found.filter((status) => status.host === host && status.pool === pool)

const targetsOf = (found: ReadonlyArray<WorkerStatus>, filter: WorkerFilter): Array<Target> =>
  [...new Map(found.map(({ host, pool }) => [`${host}:${pool}`, { host, pool }]))].sort().flatMap(([, place]) => {
    const members = inPool(found, place)
    const state = members.find(({ _bkpr }) => _bkpr?.pool)?._bkpr?.pool
    const target = (isPerl: boolean, all: Target["workers"]): Array<Target> => {
      const workers = all.filter((worker) => matches({ class: filter.class }, worker))
      return workers.length === 0 ? [] : [{ ...place, isPerl, workers }]
    }
    // Without its supervisor, a pool of ours would not get the request. One of each kind may have the same name.
    return [
      ...target(false, state?.processes.filter(({ state }) => state !== "stopping") ?? []),
      ...target(true, members.filter((each) => each._bkpr === undefined && each.class !== SUPERVISOR_CLASS))
    ]
  })

/** Perl's pools say nothing of a restart, but their new processes show. */
const perlProgress = ({ workers }: Target, members: ReadonlyArray<WorkerStatus>): Progress => {
  const fresh = members.filter((status) =>
    status._bkpr === undefined && workers.some((old) => old.class === status.class)
    && !workers.some((old) => old.pid === status.pid)
  )
  const steps = fresh.map((status, index) =>
    `[${index + 1}/${workers.length}] ${status.class}: pid ${status.pid} is ready`
  )
  return { steps, done: steps.length, isOver: steps.length >= workers.length }
}

const confirm = (question: string): Effect.Effect<boolean> =>
  Effect.async((resume) => {
    process.stderr.write(`${question} [y/N] `)
    const lines = createInterface({ input: process.stdin, terminal: false })
    lines.once("line", (line) => (resume(Effect.succeed(/^y(es)?$/i.test(line.trim()))), lines.close()))
    lines.once("close", () => resume(Effect.succeed(false)))
    return Effect.sync(() => lines.close())
  })

/** Succeeds with how many pools failed. */
const follow = (
  targets: ReadonlyArray<Target>,
  id: string,
  delayMillis: number,
  flags: Flags
): Effect.Effect<number, never, Bus> =>
  Effect.gen(function* () {
    const open = new Set(targets.map((target) => ({ target, done: 0, reportedAt: performance.now() })))
    let failures = 0
    while (open.size > 0) {
      yield* Effect.sleep(POLL_MILLIS)
      const found = yield* Effect.orElseSucceed(statuses({ host: flags.host, pool: flags.pool }), () => [])
      for (const entry of open) {
        const { host, isPerl, pool } = entry.target
        const report = (event: "progress" | "done" | "failed", message: string): Effect.Effect<void> =>
          print(flags.json ? toJson({ host, pool, event, message }) : printable(`${host}:${pool} ${message}`))
        const members = inPool(found, entry.target)
        const progress: Progress | undefined = isPerl
          ? perlProgress(entry.target, members)
          : members.flatMap(({ _bkpr }) => _bkpr?.pool?.restarts ?? []).find((restart) => restart.id === id)
        const newSteps = (progress?.done ?? 0) - entry.done
        if (isPerl ? newSteps > 0 : progress !== undefined) entry.reportedAt = performance.now()
        if (progress !== undefined && newSteps > 0) {
          yield* Effect.forEach(progress.steps.slice(-newSteps), (step) => report("progress", step))
          entry.done = progress.done
        }
        const limit = isPerl ? PERL_SILENCE_MILLIS + delayMillis * targets.length : SILENCE_MILLIS
        const isSilent = performance.now() - entry.reportedAt > limit
        if (!progress?.isOver && !isSilent) continue
        const error = progress?.isOver ? progress.error : "it does not report on the restart"
        yield* error === undefined ? report("done", "restarted") : report("failed", `failed: ${error}`)
        if (error !== undefined) failures++
        open.delete(entry)
      }
    }
    return failures
  })

const restart = (flags: Flags): Effect.Effect<void, CliError, Bus> =>
  Effect.gen(function* () {
    const { host, pool, reload } = flags
    const found = yield* statuses({ host, pool })
    const targets = targetsOf(found, flags)
    if (targets.length === 0) return yield* failure("No running worker matches. bkpr top --list shows them.")

    const workers = count(targets.reduce((sum, target) => sum + target.workers.length, 0), "worker")
    const where = printable([...new Set(targets.map(({ host, pool }) => `${host}:${pool}`))].join(", "))
    if (!flags.yes && !(yield* confirm(`${reload ? "Reload" : "Restart"} ${workers} in ${where}?`))) {
      return yield* failure("Nothing was restarted. --yes skips the question.")
    }
    const id = randomId()
    // A Perl supervisor also signals our workers, where their pool has its name.
    const involvesPerl = targets.some((target) => inPool(found, target).some(({ _bkpr }) => _bkpr === undefined))
    const delay = flags.delay ?? (involvesPerl ? PERL_DELAY : 0)
    const request = { host, pool, class: flags.class, delay, _bkpr: { id } }
    yield* Client.make(Registry).pipe(
      Effect.flatMap((supervisor) => reload ? supervisor.restart_pool(request) : supervisor.restart_workers(request)),
      asAdmin("supervisor")
    )
    const failures = yield* follow(targets, id, delay * 1000, flags)
    if (failures > 0) yield* failure(`The restart failed in ${failures} of ${count(targets.length, "pool")}`)
  })

export const run = (flags: Flags): Effect.Effect<void, Error> => {
  const names = [flags.host, flags.pool, flags.class].filter((name) => name !== undefined)
  // An unset shell variable must not come to mean every worker.
  if (names.includes("")) return usage("--host, --pool and --class take a name, and one is empty")
  if (flags.all === (names.length > 0))
    return usage("Choose the workers with --host, --pool and --class, or else give --all")
  if (flags.reload && flags.class !== undefined)
    return usage("--reload is for whole pools, and cannot go with --class")
  return withBus(flags)(restart(flags))
}
