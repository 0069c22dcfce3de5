// Whatever is in api.snapshot.txt is a promise to users. After an intended addition: npx vitest run test/api -u
import { describe, expect, it } from "@effect/vitest"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
import { root } from "./support/compile.js"

const entries = Object.entries(JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports)
  .flatMap(([name, { types }]) => types ? [[name.replace(".", "effect-beekeeper"), join(root, types)]] : [])

const survey = () => {
  const program = ts.createProgram(entries.map(([, path]) => path), { module: ts.ModuleKind.NodeNext, types: [] })
  const checker = program.getTypeChecker()
  const printer = ts.createPrinter({ removeComments: true })
  const resolve = (symbol) => symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
  const isOurs = (node) => node.getSourceFile().fileName.startsWith(join(root, "dist"))
  const isTopLevel = (node) =>
    ts.isSourceFile((ts.isVariableDeclaration(node) ? node.parent.parent : node).parent ?? node)
    && !ts.isSourceFile(node)
  const textOf = (symbol) =>
    symbol.declarations.map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
      .join("\n").replace(/^(export )?(declare )?/gm, "").replace(/import\("[^"]+"\)\./g, "").replaceAll("    ", "  ")

  const names = new Map()
  const sections = []
  const undocumented = []
  const visit = (name, symbol) => {
    if (names.has(symbol)) return sections.push(`## ${name} = ${names.get(symbol)}`)
    names.set(symbol, name)
    if (symbol.declarations.some(ts.isSourceFile)) {
      const members = checker.getExportsOfModule(symbol).sort((a, b) => a.name < b.name ? -1 : 1)
      return members.forEach((member) =>
        visit(`${name}.${member.name}`.replace("effect-beekeeper.", ""), resolve(member))
      )
    }
    if (symbol.getDocumentationComment(checker).length === 0) undocumented.push(name)
    sections.push(`## ${name}\n${textOf(symbol)}`)
  }
  for (const [name, path] of entries) visit(name, checker.getSymbolAtLocation(program.getSourceFile(path)))

  // The types that those mention are part of the promise too, although nobody can import them.
  const reached = new Set(names.keys())
  const follow = (node) => {
    const found = ts.isIdentifier(node) ? checker.getSymbolAtLocation(node) : undefined
    const symbol = found && resolve(found)
    if (symbol?.declarations?.some((each) => isOurs(each) && isTopLevel(each))) reached.add(symbol)
    ts.forEachChild(node, follow)
  }
  for (const symbol of reached) symbol.declarations.filter(isTopLevel).forEach(follow)
  const unnamed = [...reached].filter((symbol) => !names.has(symbol) && !symbol.name.endsWith("_base")).map(textOf)
    .sort()
  return { undocumented, text: `${[...sections, "## Mentioned above, and not exported", ...unnamed].join("\n\n")}\n` }
}

describe("the public API", () => {
  const { text, undocumented } = survey()

  it("is what the snapshot says", () => expect(text).toMatchFileSnapshot("api.snapshot.txt"))

  it("has a doc comment on each export", () => expect(undocumented).toEqual([]))
})
