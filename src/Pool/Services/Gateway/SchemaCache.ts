/** Caches the schemas of the exposed services: from their contracts, or else from their live workers. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/Bus.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import * as Client from "../../../Rpc/Client.js"
import { describe } from "../../../Rpc/Description/ContractToJson.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { Service } from "../../../Rpc/Service.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { type Methods, methodsOf, servicesOf } from "../Registry/Client/ServiceDiscovery.js"
import { type Description, Registry } from "../Registry/RegistryContract.js"
import type { Settings } from "./GatewaySettings.js"

const TIMEOUT = "5 seconds"

/** How old the cache may be, and how long a request waits for a refresh, in milliseconds. */
interface Freshness {
  readonly maxAge: number
  readonly wait: number
}

/** A request that can use an older schema does not wait for a worker that hangs. */
const FRESHNESS = {
  missing: { maxAge: 250, wait: 10_000 },
  known: { maxAge: 5_000, wait: 250 },
  optional: { maxAge: 30_000, wait: 0 }
} satisfies Record<string, Freshness>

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
    const declared = new Map([...contracts].map(([name, contract]) => [name, describe(contract).methods]))
    /** A service keeps its last description while it is down. Null where no worker gives one, as with Perl's. */
    const discovered = new Map<string, Methods | null>()
    let discoveredAt = -Infinity
    let lastError: string | undefined
    let lookup: Fiber.RuntimeFiber<unknown> | undefined

    const discover = Effect.gen(function* () {
      const registry = yield* Client.make(Registry)
      const found = yield* BuiltInAuth.withToken("BKPR_ADMIN")(registry.get_workers_status({}, { timeout: TIMEOUT }))
      const names = [...new Set(found.flatMap(servicesOf))].filter((name) => isExposed(name) && !declared.has(name))
      yield* Effect.forEach(names, Effect.fnUntraced(function* (name) {
        discovered.set(name, (yield* methodsOf(name, found, TIMEOUT)) ?? discovered.get(name) ?? null)
      }), { concurrency: 16 })
      lastError = undefined
    }).pipe(
      Effect.catchAll(({ _tag, message }) => {
        const isFirst = lastError === undefined
        lastError = _tag
        return isFirst ? Effect.logWarning(`The gateway cannot learn its services' schemas. ${message}`) : Effect.void
      }),
      Effect.zipRight(Effect.map(MonotonicTime.now, (now) => void (discoveredAt = now))),
      Effect.withTracerEnabled(false),
      Effect.interruptible
    )

    /** Concurrent requests share one lookup. None of them waits for it if the last one timed out. */
    const refresh = ({ maxAge, wait }: Freshness): Effect.Effect<void> =>
      Effect.flatMap(MonotonicTime.now, (now) => {
        if (now - discoveredAt <= maxAge) return Effect.void
        if (lookup === undefined || lookup.unsafePoll() !== null) lookup = fork(onBus(discover))
        if (wait === 0 || lastError === "RequestTimeout") return Effect.void
        return Effect.asVoid(Effect.timeoutOption(Fiber.await(lookup), wait))
      })

    const list = (): ReadonlyArray<Description> =>
      [...declared, ...discovered].sort(([a], [b]) => a < b ? -1 : 1).map(([name, methods]) => ({
        name,
        methods: (methods ?? []).filter((method) => `${name}.${method.name}` !== verifyToken)
      }))

    return {
      all: Effect.map(expose.some((each) => typeof each === "string") ? refresh(FRESHNESS.missing) : Effect.void, list),
      find: (method, waits) =>
        Effect.suspend(() => {
          const service = MethodName.serviceOf(method)
          const known = (): Methods[number] | undefined => {
            const methods = declared.get(service) ?? discovered.get(service) ?? []
            const named = (key: string): Methods[number] | undefined => methods.find(({ name }) => name === key)
            return named(method.slice(service.length + 1)) ?? named(MethodName.ANY)
          }
          if (declared.has(service)) return Effect.succeed(known())
          const isMissing = discovered.get(service) !== null && known() === undefined
          return Effect.map(refresh(FRESHNESS[!waits ? "optional" : isMissing ? "missing" : "known"]), known)
        })
    }
  })
