// Rules for imports that ESLint cannot see, since they span files. Imports of types and dynamic imports count too.
module.exports = {
  forbidden: [
    { name: "no-circular", severity: "error", from: {}, to: { circular: true } }
  ],
  options: { includeOnly: "^src/", tsPreCompilationDeps: true }
}
