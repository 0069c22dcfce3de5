import { join, relative } from "node:path"
import { fileURLToPath } from "node:url"
import ts from "typescript"

export const root = fileURLToPath(new URL("../..", import.meta.url))

const options: ts.CompilerOptions = {
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.NodeNext,
  types: ["node"],
  strict: true,
  skipLibCheck: true,
  noEmit: true
}

/**
 * Type-checks files as a user's project would, against the built package. `virtual` gives the text of those that are
 * not on disk. Paths are relative to the project.
 */
export const compile = (paths: Array<string>, virtual: Record<string, string> = {}) => {
  const texts = new Map(Object.entries(virtual).map(([path, text]) => [join(root, path), text]))
  const host = ts.createCompilerHost(options)
  const { fileExists, readFile } = host
  host.readFile = (path) => texts.get(path) ?? readFile(path)
  host.fileExists = (path) => texts.has(path) || fileExists(path)
  host.directoryExists = undefined
  const files = [...paths.map((path) => join(root, path)), ...texts.keys()]
  const program = ts.createProgram(files, options, host)
  return files.flatMap((path) => {
    const file = program.getSourceFile(path)!
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((diagnostic) => ({
      file: relative(root, path),
      line: file.getLineAndCharacterOfPosition(diagnostic.start ?? 0).line + 1,
      message: ts.flattenDiagnosticMessageText(diagnostic.messageText, "\n")
    }))
  })
}
