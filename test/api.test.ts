// Whatever is in api.snapshot.txt is a promise to users. After an intended addition: npx vitest run test/api -u
import { describe, expect, it } from "@effect/vitest"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
import { root } from "./support/compile.js"

const entries = Object.entries(JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports)
  .flatMap(([name, { types }]) => types ? [[name.replace(".", "effect-beekeeper"), join(root, types)]] : [])

/** The names that a newcomer meets first. test/docs.test.ts compiles their examples. */
const MAIN_NAMES = {
  "effect-beekeeper": `
    Service.make Method.call Method.stream Method.notification
    Client.make Client.call Client.listen Client.withAuth Client.withProperties PromiseClient.connect
    Worker.layer Worker.run Worker.stopAccepting Authorization.layer Authorization.layerIdentity
    Bus.layer Bus.layerConfig Bus.layerMemory Broker.layer SharedCache.make RemoteSession.bind Log.layer Router.layer
    JsonRpc.layerHttp JsonRpc.layerSocket JsonRpc.makeCore`,
  "effect-beekeeper/browser": "Bus.layer JsonRpc.layerHttp",
  "effect-beekeeper/gateway": "Gateway.layer Gateway.httpApp Gateway.local"
}

/** For each entry point, a user's file that imports all its namespaces, and names one thing on each further line. */
const userFiles = entries.map(([entry, path], index) => {
  const namespaces = [...readFileSync(path, "utf8").matchAll(/^export \* as (\w+)/gm)].map(([, name]) => name)
  const mainNames = MAIN_NAMES[entry].trim().split(/\s+/)
  const text = [`import { ${namespaces.join(", ")} } from "${entry}"`, ...namespaces, ...mainNames, ""].join("\n")
  return { entry, namespaces, mainNames, text, path: join(root, `test/user-${index}.ts`) }
})

/** What an editor runs. It finds comments by other rules than the compiler's, above all for a namespace. */
const editor = ts.createLanguageService({
  fileExists: ts.sys.fileExists,
  readFile: ts.sys.readFile,
  realpath: ts.sys.realpath,
  getCurrentDirectory: () => root,
  getCompilationSettings: () => ({ module: ts.ModuleKind.NodeNext, types: [] }),
  getDefaultLibFileName: ts.getDefaultLibFilePath,
  getScriptFileNames: () => userFiles.map(({ path }) => path),
  getScriptVersion: () => "1",
  getScriptSnapshot: (path) =>
    ts.ScriptSnapshot.fromString(userFiles.find((file) => file.path === path)?.text ?? readFileSync(path, "utf8"))
})

const hover = ({ path, text }, name) => editor.getQuickInfoAtPosition(path, text.indexOf(`\n${name}\n`) + name.length)

const survey = () => {
  const program = editor.getProgram()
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
  const reach = (enter) => {
    const reached = new Set(names.keys())
    const follow = (node, owner) => {
      if (!enter(node, owner)) return
      const found = ts.isIdentifier(node) ? checker.getSymbolAtLocation(node) : undefined
      const symbol = found && resolve(found)
      if (symbol?.declarations?.some((each) => isOurs(each) && isTopLevel(each))) reached.add(symbol)
      ts.forEachChild(node, (child) => follow(child, owner))
    }
    for (const symbol of reached) symbol.declarations.filter(isTopLevel).forEach((node) => follow(node, symbol))
    return [...reached]
  }
  const unnamed = reach(() => true).filter((symbol) => !names.has(symbol) && !symbol.name.endsWith("_base"))
    .map(textOf).sort()

  // Nobody can name a member whose key is a private symbol, or the members of a constant behind `typeof`.
  const members = []
  reach((node, owner) => {
    if (ts.isTypeQueryNode(node) || (node.name && ts.isComputedPropertyName(node.name))) return false
    const isMember = (ts.isTypeElement(node) || ts.isClassElement(node)) && !ts.isConstructorDeclaration(node)
    if (isMember && node.name?.text !== "_tag") {
      const name = `${names.get(owner) ?? owner.name}.${node.name?.text ?? "()"}`
      members.push({ name, hasComment: ts.getJSDocCommentsAndTags(node).some(({ comment }) => comment) })
    }
    return true
  })
  const text = `${[...sections, "## Mentioned above, and not exported", ...unnamed].join("\n\n")}\n`
  return { members, text, undocumented }
}

describe("the public API", () => {
  const { members, text, undocumented } = survey()

  it("is what the snapshot says", () => expect(text).toMatchFileSnapshot("api.snapshot.txt"))

  it("has a doc comment on each export", () => expect(undocumented).toEqual([]))

  it("has a doc comment on each member of its types and options", () => {
    expect(members.map(({ name }) => name))
      .toEqual(expect.arrayContaining(["Method.call.timeout", "Client.Call.()", "Bus.BusError.reason", "Info.method"]))
    expect(members.filter(({ hasComment }) => !hasComment).map(({ name }) => name)).toEqual([])
  })

  describe.each(userFiles)("as an editor shows it, from $entry", (file) => {
    it("explains each namespace", () => {
      expect(file.namespaces).not.toEqual([])
      expect(file.namespaces.filter((name) => hover(file, name).documentation.length === 0)).toEqual([])
    })

    it("gives an example for each main name", () => {
      const hasExample = (name) => hover(file, name).tags?.some((tag) => tag.name === "example")
      expect(file.mainNames.filter((name) => !hasExample(name))).toEqual([])
    })
  })
})
