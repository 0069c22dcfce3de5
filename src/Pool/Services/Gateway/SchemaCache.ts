/** The exposed services' schemas: from their contracts, or else from their live workers. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/BusService.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import * as Client from "../../../Rpc/Client.js"
import { describe } from "../../../Rpc/Description/ContractToJson.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { Service } from "../../../Rpc/Service.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { type Methods, methodsOf, servicesOf } from "../Registry/Client/ServiceDiscovery.js"
import { type Description, Registry } from "../Registry/RegistryContract.js"
import type { Settings } from "./GatewaySettings.js"

const PATIENCE = "5 seconds"

/** How old the last answer may be, and how long a request waits for a new one, in milliseconds. */
interface Need {
  readonly maxAge: number
  readonly wait: number
}

/** One that has an old schema to go by does not wait for a worker that hangs. */
const NEEDS = {
  missing: { maxAge: 250, wait: 10_000 },
  known: { maxAge: 5_000, wait: 250 },
  optional: { maxAge: 30_000, wait: 0 }
} satisfies Record<string, Need>

export interface SchemaCache {
  readonly all: Effect.Effect<ReadonlyArray<Description>>
  /** Without `waits`, it answers from what is known. */
  find(method: string, waits: boolean): Effect.Effect<Methods[number] | undefined>
}

export const make = (
  { expose, isExposed, verifyToken }: Settings,
  contracts: ReadonlyMap<string, Service>,
  onBus: <A>(effect: Effect.Effect<A, never, Bus>) => Effect.Effect<A | undefined>
): Effect.Effect<SchemaCache, never, Scope.Scope> =>
  Effect.gen(function* () {
    const fork = yield* FiberSet.makeRuntime<never>()
    const stated = new Map([...contracts].map(([name, contract]) => [name, describe(contract).methods]))
    /** A service keeps its last description while it is away. Null where no worker gives one, as with Perl's. */
    const learnt = new Map<string, Methods | null>()
    let askedAt = -Infinity
    let lastError: string | undefined
    let asking: Fiber.RuntimeFiber<unknown> | undefined

    const ask = Effect.gen(function* () {
      const supervisor = yield* Client.make(Registry)
      const found = yield* BuiltInAuth.withToken("BKPR_ADMIN")(supervisor.get_workers_status({}, { timeout: PATIENCE }))
      const names = [...new Set(found.flatMap(servicesOf))].filter((name) => isExposed(name) && !stated.has(name))
      yield* Effect.forEach(
        names,
        (name) =>
          Effect.map(
            methodsOf(name, found, PATIENCE),
            (methods) => learnt.set(name, methods ?? learnt.get(name) ?? null)
          ),
        { concurrency: 16 }
      )
      lastError = undefined
    }).pipe(
      Effect.catchAll(({ _tag, message }) => {
        const isNews = lastError === undefined
        lastError = _tag
        return isNews
          ? Effect.logWarning(`The gateway cannot learn its services' schemas. ${message}`)
          : Effect.void
      }),
      Effect.zipRight(Effect.map(MonotonicTime.now, (now) => void (askedAt = now))),
      Effect.withTracerEnabled(false),
      Effect.interruptible
    )

    /** All who need an answer share one question. Nobody waits for a supervisor that was silent the last time. */
    const refresh = ({ maxAge, wait }: Need): Effect.Effect<void> =>
      Effect.flatMap(MonotonicTime.now, (now) => {
        if (now - askedAt <= maxAge) return Effect.void
        if (asking === undefined || asking.unsafePoll() !== null) asking = fork(onBus(ask))
        if (wait === 0 || lastError === "RequestTimeout") return Effect.void
        return Effect.asVoid(Effect.timeoutOption(Fiber.await(asking), wait))
      })

    return {
      all: Effect.map(
        expose.some((each) => typeof each === "string") ? refresh(NEEDS.missing) : Effect.void,
        () =>
          [...stated, ...learnt]
            .map(([name, methods]) => ({
              name,
              methods: (methods ?? []).filter((method) => `${name}.${method.name}` !== verifyToken)
            }))
            .sort((a, b) => a.name < b.name ? -1 : 1)
      ),
      find: (method, waits) =>
        Effect.suspend(() => {
          const service = MethodName.serviceOf(method)
          const known = (): Methods[number] | undefined => {
            const methods = stated.get(service) ?? learnt.get(service) ?? []
            const named = (key: string): Methods[number] | undefined => methods.find(({ name }) => name === key)
            return named(method.slice(service.length + 1)) ?? named(MethodName.ANY)
          }
          if (stated.has(service)) return Effect.succeed(known())
          const isMissing = learnt.get(service) !== null && known() === undefined
          return Effect.map(refresh(NEEDS[!waits ? "optional" : isMissing ? "missing" : "known"]), known)
        })
    }
  })
