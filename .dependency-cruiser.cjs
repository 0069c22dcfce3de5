// Rules for imports that ESLint cannot see, since they span files. Imports of types and dynamic imports count too.
/* global module */

const SERVICES = "^src/Pool/Services/"
const POOL_API = `${SERVICES}PoolApi\\.ts$`

const forbid = (name, comment, from, to) => ({ name, comment, severity: "error", from, to })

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
    )
  ],
  options: { includeOnly: "^src/", tsPreCompilationDeps: true }
}
