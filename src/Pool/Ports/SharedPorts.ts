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
const IDLE_MILLIS = 10_000
const MAX_WAITING = 1024

/** A process that has not taken this many is busy or hung, and is passed over. */
const MAX_IN_TRANSIT = 2

/** A process that takes the connections of a port. */
interface Acceptor {
  readonly child: ChildProcess
  readonly id: number
  readonly transit: Transit
  inTransit: number
}

interface SharedPort {
  /** The worker and the listener that it is for. */
  owner: string
  /** Undefined until it is open, and once it is closed. */
  port?: ListeningPort.Port | undefined
  acceptors: Array<Acceptor>
  readonly waiting: Array<Socket>
  idleTimer?: NodeJS.Timeout
}

/** The connections on their way to one process. Node neither sends nor closes them if it dies. */
interface Transit {
  readonly unsent: Map<Socket, SharedPort>
  /** Node takes a socket's handle as it sends it, and keeps the last one open until the process confirms it. */
  lastHandle?: unknown
}

const closeHandle = (handle: unknown): void => {
  if (Predicate.hasProperty(handle, "close") && typeof handle.close === "function") handle.close()
}

const reply = (child: ChildProcess, message: PortReply): void => void child.send(message, () => {})

export class SharedPorts {
  private readonly byAddress: Map<string, SharedPort> = new Map()
  /** Two processes that start together must not both open the port. */
  private readonly mutex: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)
  private isClosed: boolean = false

  /** `cwd` is the process's working folder. */
  attach(worker: string, child: ChildProcess, cwd: string): void {
    const transit: Transit = { unsent: new Map() }
    child.once("close", () => {
      closeHandle(transit.lastHandle)
      for (const [socket, shared] of transit.unsent) this.onSocket(shared, socket)
    })
    child.on("message", (request) => {
      if (!isPortRequest(request)) return
      if (request.bkpr === "listen") {
        const address = ListeningPort.located(request.address, cwd)
        const listen = this.listen(worker, child, transit, { ...request, address })
        return void Effect.runFork(this.mutex.withPermits(1)(listen))
      }
      this.removeAcceptors((acceptor) => acceptor.child === child && acceptor.id === request.id)
      reply(child, { bkpr: "unlistened", id: request.id, hasSuccessor: !this.isClosed })
    })
    const onGone = (): void => this.removeAcceptors((acceptor) => acceptor.child === child)
    child.once("disconnect", onGone).once("exit", onGone)
  }

  close(): void {
    this.isClosed = true
    for (const key of this.byAddress.keys()) this.drop(key)
  }

  private listen(
    worker: string,
    child: ChildProcess,
    transit: Transit,
    request: PortRequest & { bkpr: "listen" }
  ): Effect.Effect<void> {
    const { address, id, name } = request
    const owner = `${name} ${worker}`
    const key = JSON.stringify(address) + ("port" in address && address.port === 0 ? owner : "")
    return Effect.gen(this, function* () {
      const held = this.byAddress.get(key)
      // Another worker's port is opened again, to fail as it would between two programs.
      const shared: SharedPort = held?.owner === owner || held?.acceptors.length === 0
        ? held
        : { owner, acceptors: [], waiting: [] }
      if (shared === held) clearTimeout(shared.idleTimer)
      shared.owner = owner
      shared.port ??= yield* ListeningPort.open(address, (socket) => this.onSocket(shared, socket))
      this.byAddress.set(key, shared)
      reply(child, { bkpr: "listening", id, at: shared.port.at })
      shared.acceptors.push({ child, id, transit, inTransit: 0 })
      if (this.isClosed) return this.drop(key)
      this.removeAcceptors((acceptor) => !acceptor.child.connected)
      this.dispatch(shared)
    }).pipe(
      Effect.catchAll(({ code, message }) => Effect.sync(() => reply(child, { bkpr: "unable", id, message, code })))
    )
  }

  private onSocket(shared: SharedPort, socket: Socket): void {
    socket.on("error", () => {})
    if (shared.port === undefined || shared.waiting.length >= MAX_WAITING) return void socket.destroy()
    shared.waiting.push(socket)
    this.dispatch(shared)
  }

  /** Round robin, among the processes that have room. */
  private dispatch(shared: SharedPort): void {
    while (shared.waiting.length > 0) {
      const acceptor = shared.acceptors.find(({ inTransit }) => inTransit < MAX_IN_TRANSIT)
      if (acceptor === undefined) return
      shared.acceptors = [...shared.acceptors.filter((other) => other !== acceptor), acceptor]
      const socket = shared.waiting.shift()!
      const handle: unknown = Reflect.get(socket, "_handle")
      acceptor.inTransit++
      acceptor.transit.unsent.set(socket, shared)
      acceptor.child.send({ bkpr: "connection", id: acceptor.id } satisfies PortReply, socket, (error) => {
        acceptor.inTransit--
        acceptor.transit.unsent.delete(socket)
        if (error) socket.destroy()
        else acceptor.transit.lastHandle = handle
        this.dispatch(shared)
      })
    }
  }

  private removeAcceptors(isRemoved: (acceptor: Acceptor) => boolean): void {
    for (const [key, shared] of this.byAddress) {
      if (!shared.acceptors.some(isRemoved)) continue
      shared.acceptors = shared.acceptors.filter((acceptor) => !isRemoved(acceptor))
      if (shared.acceptors.length === 0) shared.idleTimer = setTimeout(() => this.drop(key), IDLE_MILLIS)
    }
  }

  private drop(key: string): void {
    const shared = this.byAddress.get(key)!
    this.byAddress.delete(key)
    clearTimeout(shared.idleTimer)
    shared.port?.close()
    shared.port = undefined
    for (const socket of shared.waiting.splice(0)) socket.destroy()
  }
}
