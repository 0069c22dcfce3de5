/**
 * Ports that the pool holds for its workers, so that several processes can serve one, and it stays open through reloads
 * and crashes. The pool accepts each connection, and hands it to a process.
 */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { ChildProcess } from "node:child_process"
import type { Socket } from "node:net"
import * as ListeningPort from "./ListeningPort.js"
import { type PortRequest, isPortRequest, type PortReply } from "./PortIpc.js"

/** While no process serves a port, it stays open this long, and this many connections wait. */
const VACANCY_MILLIS = 10_000
const MAX_WAITING = 1024

/** A process that has not taken this many is busy or hung, and is passed over. */
const MAX_IN_TRANSIT = 2

interface Holder {
  readonly child: ChildProcess
  readonly id: number
  readonly transit: Transit
  inTransit: number
}

interface Shared {
  /** The worker and the listener that it is for. */
  owner: string
  /** Undefined until it is open, and once it is closed. */
  port?: ListeningPort.Port | undefined
  holders: Array<Holder>
  readonly waiting: Array<Socket>
  vacancy?: NodeJS.Timeout
}

/** The connections on their way to one process. Node neither sends nor closes them if it dies. */
interface Transit {
  readonly unsent: Map<Socket, Shared>
  /** Node takes a socket's handle as it sends it, and keeps the last one open until the process confirms it. */
  lastHandle?: unknown
}

const closeHandle = (handle: unknown): void => {
  if (Predicate.hasProperty(handle, "close") && typeof handle.close === "function") handle.close()
}

const tell = (child: ChildProcess, message: PortReply): void => void child.send(message, () => {})

export class SharedPorts {
  private readonly byAddress: Map<string, Shared> = new Map()
  /** Two processes that start together must not both open the port. */
  private readonly turn: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)
  private isClosed: boolean = false

  /** `cwd` is the process's working folder. */
  attach(worker: string, child: ChildProcess, cwd: string): void {
    const transit: Transit = { unsent: new Map() }
    child.once("close", () => {
      closeHandle(transit.lastHandle)
      for (const [socket, shared] of transit.unsent) this.onSocket(shared, socket)
    })
    child.on("message", (ask) => {
      if (!isPortRequest(ask)) return
      if (ask.bkpr === "listen") {
        const address = ListeningPort.located(ask.address, cwd)
        return void Effect.runFork(this.turn.withPermits(1)(this.listen(worker, child, transit, { ...ask, address })))
      }
      this.leave((holder) => holder.child === child && holder.id === ask.id)
      tell(child, { bkpr: "unlistened", id: ask.id, hasSuccessor: !this.isClosed })
    })
    for (const event of ["disconnect", "exit"]) child.once(event, () => this.leave((holder) => holder.child === child))
  }

  close(): void {
    this.isClosed = true
    for (const key of this.byAddress.keys()) this.drop(key)
  }

  private listen(
    worker: string,
    child: ChildProcess,
    transit: Transit,
    ask: PortRequest & { bkpr: "listen" }
  ): Effect.Effect<void> {
    const { address, id, name } = ask
    const owner = `${name} ${worker}`
    const key = JSON.stringify(address) + ("port" in address && address.port === 0 ? owner : "")
    return Effect.gen(this, function* () {
      const held = this.byAddress.get(key)
      // Another worker's port is opened again, to fail as it would between two programs.
      const shared: Shared = held?.owner === owner || held?.holders.length === 0
        ? held
        : { owner, holders: [], waiting: [] }
      if (shared === held) clearTimeout(shared.vacancy)
      shared.owner = owner
      shared.port ??= yield* ListeningPort.open(address, (socket) => this.onSocket(shared, socket))
      this.byAddress.set(key, shared)
      tell(child, { bkpr: "listening", id, at: shared.port.at })
      shared.holders.push({ child, id, transit, inTransit: 0 })
      if (this.isClosed) return this.drop(key)
      this.leave((holder) => !holder.child.connected)
      this.deal(shared)
    }).pipe(
      Effect.catchAll(({ code, message }) => Effect.sync(() => tell(child, { bkpr: "unable", id, message, code })))
    )
  }

  private onSocket(shared: Shared, socket: Socket): void {
    socket.on("error", () => {})
    if (shared.port === undefined || shared.waiting.length >= MAX_WAITING) return void socket.destroy()
    shared.waiting.push(socket)
    this.deal(shared)
  }

  /** In turn. */
  private deal(shared: Shared): void {
    while (shared.waiting.length > 0) {
      const holder = shared.holders.find(({ inTransit }) => inTransit < MAX_IN_TRANSIT)
      if (holder === undefined) return
      shared.holders = [...shared.holders.filter((other) => other !== holder), holder]
      const socket = shared.waiting.shift()!
      const handle: unknown = Reflect.get(socket, "_handle")
      holder.inTransit++
      holder.transit.unsent.set(socket, shared)
      holder.child.send({ bkpr: "connection", id: holder.id } satisfies PortReply, socket, (error) => {
        holder.inTransit--
        holder.transit.unsent.delete(socket)
        if (error) socket.destroy()
        else holder.transit.lastHandle = handle
        this.deal(shared)
      })
    }
  }

  private leave(isLeaving: (holder: Holder) => boolean): void {
    for (const [key, shared] of this.byAddress) {
      if (!shared.holders.some(isLeaving)) continue
      shared.holders = shared.holders.filter((holder) => !isLeaving(holder))
      if (shared.holders.length === 0) shared.vacancy = setTimeout(() => this.drop(key), VACANCY_MILLIS)
    }
  }

  private drop(key: string): void {
    const shared = this.byAddress.get(key)!
    this.byAddress.delete(key)
    clearTimeout(shared.vacancy)
    shared.port?.close()
    shared.port = undefined
    for (const socket of shared.waiting.splice(0)) socket.destroy()
  }
}
