/** Finds the live services from workers' statuses, and asks the workers for their contracts. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Bus } from "../../../../Bus/Bus.js"
import * as Client from "../../../../Rpc/Client.js"
import * as MethodName from "../../../../Rpc/internal/MethodName.js"
import type { CallError } from "../../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../../Worker/internal/BuiltInAuth.js"
import { type Description, discovery, servedBy, type WorkerStatus } from "../RegistryContract.js"

export type Methods = Description["methods"]

/** The services whose calls a worker takes, and those of which it takes only notifications. */
export const servicesOf = (status: WorkerStatus): ReadonlyArray<string> =>
  [...new Set([...servedBy(status), ...status._bkpr?.services ?? []])]

export interface ProcessCounts {
  /** Processes that take the service's calls. */
  readonly workers: number
  /** Processes that take only its notifications. */
  readonly listeners: number
}

export const countProcesses = (service: string, found: ReadonlyArray<WorkerStatus>): ProcessCounts => {
  const workers = found.filter((status) => servedBy(status).includes(service)).length
  return { workers, listeners: found.filter((status) => servicesOf(status).includes(service)).length - workers }
}

/** The services with a worker that would take a probe for a request: Perl's, or one of an earlier release. */
export const foreignServices = (found: Iterable<WorkerStatus>): Array<string> =>
  [...new Set([...found].flatMap(({ _bkpr, queue }) => _bkpr?.probes ? [] : queue))]

/** In a deploy, the newest process has the contract that stays. One that is blocked or gone is passed over. */
export const methodsOf = (
  service: string,
  found: ReadonlyArray<WorkerStatus>,
  timeout: Duration.DurationInput
): Effect.Effect<Methods | null, never, Bus> => {
  const ids = found.filter((status) => servicesOf(status).includes(service))
    .sort((a, b) =>
      Number(b.queue.includes(service)) - Number(a.queue.includes(service))
      || (b._bkpr?.startedAt ?? 0) - (a._bkpr?.startedAt ?? 0)
    )
    .flatMap(({ _bkpr }) => _bkpr?.id !== undefined && MethodName.isName(_bkpr.id) ? [_bkpr.id] : [])
  const isServed = countProcesses(service, found).workers > 0
  const ask = (id: string): Effect.Effect<Methods, CallError, Bus> =>
    Effect.flatMap(Client.make(discovery(id)), ({ describe }) => describe({ service }, { timeout })).pipe(
      // A listener may have the whole contract, though nobody takes its calls.
      Effect.map(({ methods }) => isServed ? methods : methods.filter(({ kind }) => kind === "notification")),
      BuiltInAuth.withToken("BKPR_ADMIN")
    )
  return Effect.orElseSucceed(Effect.firstSuccessOf([...ids.slice(0, 3).map(ask), Effect.succeed(null)]), () => null)
}
