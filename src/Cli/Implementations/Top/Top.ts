/** `bkpr top`: shows the load of the workers, once or as a live screen. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Bus } from "../../../Bus/BusService.js"
import { printable } from "../../../Bus/internal/SafeText.js"
import { type Row, rowsOf } from "../../../Pool/Services/Registry/Client/StatusRows.js"
import { type WorkerFilter, matches } from "../../../Pool/Services/Registry/RegistryContract.js"
import { type BusFlags, statuses, withBus } from "../../internal/BusConnection.js"
import type { CliError } from "../../internal/CliError.js"
import { count, paint, print, toJson } from "../../internal/TerminalOutput.js"
import * as Table from "./TopTable.js"

interface Flags extends BusFlags, WorkerFilter {
  readonly list: boolean
  readonly batch: boolean
}

const SORT_KEYS: Readonly<Record<string, Table.Field>> = {
  s: "class",
  n: "nps",
  c: "cps",
  e: "err",
  p: "p99",
  m: "mem",
  u: "cpu",
  l: "load",
  r: "restarts"
}

const HINT = "Sort: Service Calls Notifs Errors P99 Memory cpU Load Restarts   Quit"

const BY_NAME: Table.Order = { field: "class", isReversed: false }

// The alternate screen, with no cursor and no wrapping; and back.
const ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l"
const LEAVE = "\x1b[?7h\x1b[?25h\x1b[?1049l"

/** Filters by class here, since a worker that is down appears only in its pool's status, whose class differs. */
const fetchRows = (flags: Flags): Effect.Effect<Array<Row>, CliError, Bus> =>
  Effect.map(
    statuses({ host: flags.host, pool: flags.pool }),
    (found) => rowsOf(found, flags.list).filter((row) => matches({ class: flags.class }, row))
  )

const takeTerminal = (onKey: (key: string) => void, onResize: () => void): Effect.Effect<void, never, Scope.Scope> => {
  const { stdin, stdout } = process
  // An arrow key's sequence ends in a letter.
  const onData = (text: string): void => text.startsWith("\x1b") ? undefined : [...text.toLowerCase()].forEach(onKey)
  const restore = (): void => {
    process.off("exit", restore)
    stdout.off("resize", onResize).write(LEAVE)
    stdin.off("data", onData).setRawMode(false).pause()
  }
  return Effect.acquireRelease(
    Effect.sync(() => {
      process.on("exit", restore)
      stdout.on("resize", onResize).write(ENTER)
      stdin.setRawMode(true).setEncoding("utf8").on("data", onData)
    }),
    () => Effect.sync(restore)
  )
}

const live = (flags: Flags, rows: Array<Row>): Effect.Effect<void, never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { id } = yield* Bus
    const quit = Effect.unsafeMakeLatch()
    let order = BY_NAME
    let problem: string | undefined

    const draw = (): void => {
      const [width, height] = [process.stdout.columns || 80, process.stdout.rows || 24]
      const room = Math.max(height - 3, 1)
      const [heading, ...lines] = Table.linesOf(Table.sort(rows, order).slice(0, room), flags.list, width)
      const title = [
        `Bus ${id}`,
        count(rows.reduce((sum, row) => sum + row.count, 0), "worker"),
        `by ${order.field}${order.isReversed ? ", reversed" : ""}`,
        ...rows.length > room ? [`${count(rows.length - room, "row")} not shown`] : []
      ].join(", ")
      const screen = [
        problem === undefined
          ? title.slice(0, width)
          : paint("1;31", `Not current. ${printable(problem)}`.slice(0, width)),
        paint("7", heading!.padEnd(width)),
        ...Array.from({ length: room }, (_, index) => lines[index] ?? ""),
        paint("2", HINT.slice(0, width))
      ]
      process.stdout.write(screen.slice(0, height).map((line, index) => `\x1b[${index + 1};1H\x1b[2K${line}`).join(""))
    }
    yield* takeTerminal((key) => {
      if (["q", "\x03", "\x04"].includes(key)) return quit.unsafeOpen()
      const field = SORT_KEYS[key]
      if (field !== undefined) order = { field, isReversed: field === order.field && !order.isReversed }
      draw()
    }, draw)

    const refresh = Effect.match(fetchRows(flags), {
      onFailure: ({ message }) => void (problem = message),
      onSuccess: (found) => void ([rows, problem] = [found, undefined])
    })
    yield* Effect.raceFirst(quit.await, Effect.forever(Effect.zipRight(Effect.sync(draw), Effect.delay(refresh, "1 second"))))
  })

export const run = (flags: Flags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const rows = Table.sort(yield* fetchRows(flags), BY_NAME)
    if (flags.json) return yield* print(toJson(rows, 2))
    const isLive = !flags.batch && process.stdout.isTTY && process.stdin.isTTY && process.env.TERM !== "dumb"
    yield* isLive ? live(flags, rows) : print(Table.linesOf(rows, flags.list, Infinity).join("\n"))
  }).pipe(withBus(flags))
