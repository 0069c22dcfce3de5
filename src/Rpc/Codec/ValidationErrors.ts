/** Why a value does not fit its schema: one error for each bad field, within bounds. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import type { ParseIssue } from "effect/ParseResult"
import * as AST from "effect/SchemaAST"
import { shorten } from "../../Bus/internal/SafeText.js"
import { keysOf } from "./Json/LongInteger.js"
import type { Path } from "./Json/Stringify.js"

const MAX_ERRORS = 20

/** The search for more errors than the first ends after this many values, since each one found takes memory. */
const MAX_SEARCHED = 10_000
const MAX_SEARCHED_DEPTH = 32

/** That search follows every member of a union to its end, which in a recursive schema doubles with each level. */
const MAX_READS = 50_000

export interface ValidationError {
  readonly path: Path
  /** In the schema's own words, which may show the value. */
  readonly message: string
  /** What was expected, and never the value. */
  readonly expected: string
}

export type ValidationErrors = ReadonlyArray<ValidationError>

const shortPath = (path: ReadonlyArray<PropertyKey>): Path =>
  path.map((key) => typeof key === "number" ? key : shorten(String(key), 100))

export const singleError = (path: Path, message: string): ValidationErrors =>
  [{ path: shortPath(path), message, expected: message }]

/** A leaf of the tree that Effect's parser reports. */
interface Leaf {
  readonly path: ReadonlyArray<PropertyKey>
  readonly expected: () => string
  /** The tree with only this leaf, so that custom messages on the nodes above it still apply. */
  readonly alone: ParseIssue
}

const expectation = (ast: AST.AST) => (): string =>
  `Expected ${(AST.isRefinement(ast) ? Option.getOrUndefined(AST.getDescriptionAnnotation(ast)) : undefined) ?? ast}`

const leavesBelow = (node: { readonly issue: ParseIssue }, wrap: (inner: ParseIssue) => ParseIssue): Array<Leaf> =>
  leavesOf(node.issue).map((leaf) => ({ ...leaf, alone: wrap(leaf.alone) }))

const leavesOf = (issue: ParseIssue): ReadonlyArray<Leaf> => {
  switch (issue._tag) {
    case "Pointer":
      return leavesOf(issue.issue).map(({ alone, expected, path }) => ({
        path: [issue.path, path].flat(),
        expected,
        alone: new ParseResult.Pointer(issue.path, issue.actual, alone)
      }))
    case "Refinement":
      return leavesBelow(issue, (inner) => new ParseResult.Refinement(issue.ast, issue.actual, issue.kind, inner))
    case "Transformation":
      return leavesBelow(issue, (inner) => new ParseResult.Transformation(issue.ast, issue.actual, issue.kind, inner))
    case "Composite":
      return leavesOfComposite(issue)
    case "Missing":
      return [{ path: [], expected: () => "is missing", alone: issue }]
    case "Unexpected":
      return [{ path: [], expected: () => "is unexpected", alone: issue }]
    default:
      return [{ path: [], expected: expectation(issue.ast), alone: issue }]
  }
}

/** Room for the members of unions, which each have a leaf at one path. */
const MAX_LEAVES = 10 * MAX_ERRORS

const leavesOfComposite = ({ actual, ast, issues }: ParseResult.Composite): ReadonlyArray<Leaf> => {
  const leaves: Array<Leaf> = []
  for (const issue of [issues].flat()) if (leaves.push(...leavesOf(issue)) >= MAX_LEAVES) break
  // If a field of a nullable struct is bad, it is of no use to add that the struct is not null.
  const isAboutFields = AST.isUnion(ast) && leaves.some(({ path }) => path.length > 0)
  return leaves.slice(0, MAX_LEAVES).filter(({ path }) => !isAboutFields || path.length > 0)
    .map((leaf) => ({ ...leaf, alone: new ParseResult.Composite(ast, actual, leaf.alone) }))
}

/** Makes `Expected number or null, actual "a"` of what the members of a union say. */
const joined = (messages: ReadonlyArray<string>): string => {
  const distinct = [...new Set(messages)]
  const parts = distinct.map((message) => /^Expected (.*?)(, actual .*)?$/s.exec(message))
  const text = parts.every((part) => part !== null)
    ? `Expected ${[...new Set(parts.map((part) => part[1]))].join(" or ")}${parts[0]![2] ?? ""}`
    : distinct.join(", or ")
  return shorten(text, 300)
}

const toErrors = (leaves: ReadonlyArray<Leaf>): Effect.Effect<ValidationErrors> => {
  const byPath = new Map<string, Array<Leaf>>()
  for (const leaf of leaves) {
    const key = JSON.stringify(leaf.path.map(String))
    if (byPath.get(key)?.push(leaf) === undefined && byPath.size < MAX_ERRORS) byPath.set(key, [leaf])
  }
  return Effect.forEach(byPath.values(), (group) =>
    Effect.map(Effect.forEach(group, ({ alone }) => ParseResult.ArrayFormatter.formatIssue(alone)), (issues) => ({
      path: shortPath(group[0]!.path),
      message: joined(issues.flat().map(({ message }) => shorten(message, 300))),
      expected: joined(group.map(({ expected }) => expected()))
    })))
}

/** A copy of a value, cut to a bounded size and depth, in which to search for more errors. */
class BoundedCopy {
  readonly value: unknown
  /** The copies of the lists and objects that have lost something. */
  private readonly cut: Set<unknown> = new Set()
  private valuesLeft: number = MAX_SEARCHED
  readsLeft: number = MAX_READS

  constructor(whole: unknown) {
    this.value = this.copy(whole, 0)
  }

  /** Whether nothing was cut at the path, so that an error there is a real one. */
  isWholeAt(path: ReadonlyArray<PropertyKey>): boolean {
    let value = this.value
    for (const key of path) {
      if (!this.cut.has(value)) return true
      if (!Object.hasOwn(value as object, key)) return false
      value = Reflect.get(value as object, key)
    }
    return !this.cut.has(value)
  }

  private copy(value: unknown, depth: number): unknown {
    this.valuesLeft--
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value
    const isList = Array.isArray(value)
    const kept: Array<readonly [string | number, unknown]> = []
    let isWhole = true
    for (const key of keysOf(value)) {
      const hasRoom = this.valuesLeft > 0 && depth < MAX_SEARCHED_DEPTH
      if (hasRoom) kept.push([key, this.copy(Reflect.get(value, key), depth + 1)])
      isWhole &&= hasRoom && !this.cut.has(kept.at(-1)![1])
      if (!hasRoom) break
    }
    if (isWhole && !isList && Object.getPrototypeOf(value) !== Object.prototype) return value
    const copy = new Proxy(isList ? kept.map(([, item]) => item) : Object.fromEntries(kept), this.counter)
    if (!isWhole) this.cut.add(copy)
    return copy
  }

  private readonly counter: ProxyHandler<object> = {
    get: (target, key) => {
      if (--this.readsLeft < 0) throw new RangeError("The search for errors takes too long")
      return Reflect.get(target, key)
    }
  }
}

export type Parse = (value: unknown, options?: AST.ParseOptions) => Effect.Effect<unknown, ParseIssue>

/** `first` is the issue at which `parse` stopped. This runs `parse` again, to find the others. */
export const findErrors = (first: ParseIssue, value: unknown, parse: Parse): Effect.Effect<ValidationErrors> =>
  Effect.suspend(() => {
    const bounded = new BoundedCopy(value)
    return Effect.match(parse(bounded.value, { errors: "all" }), {
      onSuccess: () => [],
      onFailure: (all) => {
        bounded.readsLeft = Infinity
        return leavesOf(all).filter(({ path }) => bounded.isWholeAt(path))
      }
    })
  }).pipe(
    // The reads have run out, or a filter has thrown at a value that it would not have seen.
    Effect.catchAllDefect(() => Effect.succeed([])),
    Effect.flatMap((leaves) => toErrors([...leavesOf(first), ...leaves]))
  )
