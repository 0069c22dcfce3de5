// Rules for imports that ESLint cannot see, since they span files. Imports of types and dynamic imports count too.
/* global module */

const SERVICES = "^src/Pool/Services/"
const POOL_API = `${SERVICES}PoolApi\\.ts$`

// Below, a name is a module of src/, or a folder where it ends in a slash.
const PUBLIC = [
  "Bus/Bus", "Bus/ListenError",
  "Rpc/Client", "Rpc/Method", "Rpc/RpcError", "Rpc/Service",
  "Worker/Authorization", "Worker/Log", "Worker/SharedCache", "Worker/Worker"
]

const FOR_EVERY_SERVICE = [
  // Helpers for text, bytes, time and collections.
  "Bus/internal/",
  // The public API refuses the reserved `_bkpr` names, and knows nothing of their tokens.
  "Rpc/internal/MethodName", "Worker/internal/BuiltInAuth"
]

/** What else each folder of Pool/ may use of Bus/, Rpc/ and Worker/. Each entry is something the public API lacks. */
const INTERNALS = {
  "Services/Registry": [
    // Its table is Perl's `workers` cache, and must serve before it has synced.
    "Worker/Cache/CacheError", "Worker/Cache/Replica",
    // It reports the pool's own process as a worker, and knows how workers report.
    "Worker/Monitoring/",
    // For `isObject`, on the JSON Schemas that workers send.
    "Rpc/Codec/RpcMessage"
  ],
  "Services/LogTail": [
    // Log entries have addresses of their own, on every bus of the role.
    "Bus/Address", "Bus/Driver", "Bus/DriverSelection", "Rpc/Codec/RpcMessage", "Worker/internal/OtherBuses"
  ],
  "Services/Sinkhole": [
    // It takes and refuses the requests of services whose contracts it does not have.
    "Bus/Address", "Bus/Driver", "Rpc/Codec/RpcMessage", "Rpc/Transport/Bus/WireProtocol",
    // It asks the broker whether a worker is back.
    "Worker/Monitoring/DeliveryProbe"
  ],
  "Services/Metrics": [
    // It checks the subscriptions and the delivery of a process's running services.
    "Worker/Monitoring/DeliveryProbe", "Worker/Monitoring/Introspection", "Worker/Serving/WorkerRuntime",
    // For the text of a system error.
    "Bus/Config/ConfigFile"
  ],
  "Services/Router": [
    // It opens its own connections to the frontend buses.
    "Bus/BusError", "Bus/Config/BusConfig", "Bus/DriverSelection", "Worker/internal/OtherBuses",
    // It checks and forwards raw messages, and answers those that it refuses.
    "Bus/Address", "Bus/Driver", "Rpc/Codec/Json/LongInteger", "Rpc/Codec/RpcMessage", "Rpc/Transport/Bus/Inflate",
    "Rpc/Transport/Bus/WireProtocol", "Rpc/internal/CustomProperties", "Rpc/internal/ExposeList",
    "Rpc/internal/StandardError", "Rpc/internal/Tracing",
    // Its sessions are Perl's `router` cache, with a journal and leases of their own.
    "Worker/Cache/", "Worker/internal/Scheduling",
    // It serves `RemoteSession`, and counts and drains what it forwards as a worker does its requests.
    "Worker/internal/RouterContract", "Worker/Monitoring/MethodMetrics", "Worker/Serving/WorkerRuntime"
  ],
  "Services/Gateway": [
    // It speaks JSON-RPC itself, and checks params against the schemas that workers describe.
    "Rpc/Codec/", "Rpc/Description/", "Rpc/Transport/Socket/JsonFramer", "Rpc/internal/ExposeList",
    "Rpc/internal/StandardError",
    // It forwards calls without their contracts, with its client's token and trace.
    "Bus/Driver", "Rpc/Transport/Bus/BusTransport", "Rpc/internal/ClientStub", "Rpc/internal/Eager",
    "Rpc/internal/Tracing",
    // It runs handlers with no bus, and counts and drains requests as a worker does.
    "Worker/Monitoring/MethodMetrics", "Worker/Serving/"
  ],
  "Services/Dashboard": [
    // Its form calls any method, and keeps long integers exact.
    "Rpc/Codec/Json/", "Rpc/internal/ExactJsonClient",
    // It shows the state of its connection, the names of log levels, and uptimes.
    "Bus/Driver", "Worker/Logging/LogFormat", "Worker/Monitoring/ProcessStartTime"
  ],
  "Services/internal": [],
  "Http": [
    // Request bodies are bounded as a worker's requests are.
    "Worker/Serving/MemoryBudget",
    // Its requests get their fibers as a worker's do.
    "Worker/Serving/HandlerFibers"
  ]
}

const inPool = (folder) => `^src/Pool/${folder}/`
const pattern = (name) => name.endsWith("/") ? `^src/${name}` : `^src/${name}\\.ts$`

const forbid = (name, comment, from, to) => ({ name, comment, severity: "error", from, to })

const usesPublicApi = (from, internals) =>
  forbid(
    "service-uses-public-api",
    "A service uses the public modules, and only the internal ones that INTERNALS lists for it.",
    from,
    { path: "^src/(Bus|Rpc|Worker)/", pathNot: [...PUBLIC, ...FOR_EVERY_SERVICE, ...internals].map(pattern) }
  )

module.exports = {
  forbidden: [
    forbid("no-circular", "No import runs in a circle.", {}, { circular: true }),
    forbid(
      "core-imports-no-service",
      "Pool.ts and Child/ put the parts together. The core knows the built-in workers only by name.",
      { path: "^src/Pool/(Config|Control|Deploy|Logs|Ports|Process)/" },
      { path: [SERVICES, "^src/Pool/Http/", "^src/Pool/Pool\\.ts$"] }
    ),
    forbid(
      "service-uses-pool-api",
      "A service asks its pool for things through PoolApi, and knows another service only by its contract or client.",
      { path: `${SERVICES}([A-Z]\\w*)/` },
      {
        path: "^src/Pool/",
        pathNot: [
          `${SERVICES}$1/`,
          POOL_API,
          `${SERVICES}\\w+/(\\w+Contract\\.ts$|\\w+Client\\.ts$|Client/)`,
          `${SERVICES}internal/`,
          "^src/Pool/Http/"
        ]
      }
    ),
    forbid(
      "shared-code-uses-pool-api",
      "What the services share gives them no other way to the pool, or to each other.",
      { path: "^src/Pool/(Http|Services/internal)/" },
      { path: "^src/Pool/", pathNot: ["^src/Pool/(Http|Services/internal)/", POOL_API] }
    ),
    ...Object.entries(INTERNALS).map(([folder, internals]) => usesPublicApi({ path: inPool(folder) }, internals)),
    // A new service starts with no entry.
    usesPublicApi({ path: `${SERVICES}\\w+/`, pathNot: Object.keys(INTERNALS).map(inPool) }, [])
  ],
  options: { includeOnly: "^src/", tsPreCompilationDeps: true }
}
