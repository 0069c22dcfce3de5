/** An OpenRPC document for described services, as a gateway serves them. */
import { isDeepStrictEqual } from "node:util"
import { isObject, isStandardCode } from "../Codec/RpcMessage.js"
import * as MethodName from "../internal/MethodName.js"
import type { Description } from "./ContractToJson.js"
import { choicesOf, definitionsOf, fieldsOf, type Node, referenceOf } from "./JsonSchemaQuery.js"

/** What the document says of the whole API. */
export interface Info {
  /** The API's title in its OpenRPC document. Default: `"Services"`. */
  readonly title?: string | undefined
  /** The API's version in its OpenRPC document. Default: `"0.0.0"`. */
  readonly version?: string | undefined
}

/** The OpenRPC 1.3 document that `Gateway.openRpc` returns. It is plain JSON, to write to a file or give to a tool. */
export interface Document {
  /** The version of the OpenRPC specification that it follows. */
  readonly openrpc: string
  /** What the document says of the whole API. */
  readonly info: {
    /** The API's title. */
    readonly title: string
    /** The API's own version. */
    readonly version: string
  }
  /** One entry for each call and stream. Notifications are left out, since a client cannot call them. */
  readonly methods: ReadonlyArray<Node & {
    /** The method's full name, such as `shop.cart.add`. */
    readonly name: string
  }>
  /** What the methods share. */
  readonly components: {
    /** The named JSON Schemas that the methods refer to with `$ref`. */
    readonly schemas: Node
  }
}

type RewriteRefs = (schema: unknown) => unknown

/** Points references at `components`, and drops Effect's `$id`s, which would repeat and change how they resolve. */
const rewrite = (value: unknown, keyOf: (name: string) => string): unknown => {
  if (Array.isArray(value)) return value.map((each) => rewrite(each, keyOf))
  if (!isObject(value)) return value
  const name = referenceOf(value)
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, each]) => {
      if (key === "$ref" && name !== undefined) return [[key, `#/components/schemas/${keyOf(name)}`]]
      if (key === "$id" || key === "$schema" ? typeof each === "string" : key === "$defs") return []
      return [[key, rewrite(each, keyOf)]]
    })
  )
}

/** Moves a schema's definitions to `shared`, under new names where another contract has used one for something else. */
const shareDefinitions = (root: unknown, shared: Map<string, unknown>): RewriteRefs => {
  const definitions = Object.entries(definitionsOf(root))
  for (let round = 1; ; round++) {
    const keyOf = (name: string): string =>
      name.replace(/[^a-zA-Z0-9.-]/g, (other) => `_${other === "_" ? "" : other.charCodeAt(0)}`)
      + (round > 1 ? `-${round}` : "")
    const moved = definitions.map(([name, schema]) => [keyOf(name), rewrite(schema, keyOf)] as const)
    if (moved.some(([key, schema]) => shared.has(key) && !isDeepStrictEqual(shared.get(key), schema))) continue
    for (const [key, schema] of moved) shared.set(key, schema)
    return (schema) => rewrite(schema, keyOf)
  }
}

/** OpenRPC lists params one by one. Where such a list cannot describe them, `x-params` has the whole schema. */
const paramsOf = (root: unknown, rewriteRefs: RewriteRefs): Node => {
  if (root === undefined) return { params: [] }
  const choices = choicesOf(root).filter(({ type }) => type !== "null")
  const whole = { "x-params": rewriteRefs(root) }
  const rest = choices.length === 1 ? {} : whole
  const struct = choices.find((choice) => fieldsOf(choice).length > 0)
  if (struct !== undefined) {
    const params = fieldsOf(struct).map((field) => ({ ...field, schema: rewriteRefs(field.schema) }))
    return { paramStructure: choices.length === 1 ? "either" : "by-name", params, ...rest }
  }
  const { additionalItems, items, minItems } = choices.find(({ items }) => Array.isArray(items)) ?? {}
  if (Array.isArray(items)) {
    const params = items.map((item, index) => ({
      name: `${index}`,
      schema: rewriteRefs(item),
      required: index < Number(minItems)
    }))
    return { paramStructure: "by-position", params, ...additionalItems ? whole : rest }
  }
  return choices.some(({ type }) => type === undefined || type === "array" || type === "object")
    ? { params: [], ...whole }
    : { paramStructure: "by-position", params: [{ name: "value", schema: rewriteRefs(root), required: true }] }
}

/** One entry for each code, since OpenRPC allows no more. `x-error` has the schema of `data`. */
const errorsOf = (root: unknown, rewriteRefs: RewriteRefs): Node => {
  if (root === undefined) return {}
  const tags = new Map<number, Array<unknown>>()
  for (const choice of choicesOf(root)) {
    const constant = (key: string): unknown => {
      const values = choicesOf(fieldsOf(choice).find(({ name }) => name === key)?.schema, root)[0]?.enum
      return Array.isArray(values) ? values[0] : undefined
    }
    const stated = constant("code")
    const code = typeof stated === "number" && Number.isInteger(stated) && !isStandardCode(stated) ? stated : 1
    tags.set(code, [...tags.get(code) ?? [], constant("_tag") ?? "Error"])
  }
  const errors = [...tags].map(([code, names]) => ({ code, message: names.join(" or ") }))
  return { errors, "x-error": rewriteRefs(root) }
}

/** Notifications are left out: nobody can call one. */
export const make = (services: ReadonlyArray<Description>, info: Info = {}): Document => {
  const shared = new Map<string, unknown>()
  const methods = services.flatMap((service) =>
    service.methods.filter(({ kind, name }) => kind !== "notification" && name !== MethodName.ANY).map((method) => {
      const { description, error, kind, name, params, result = { type: "null" } } = method
      const schema = shareDefinitions(result, shared)(result)
      return {
        name: `${service.name}.${name}`,
        ...description === undefined ? {} : { description },
        tags: [{ name: service.name }],
        ...paramsOf(params, shareDefinitions(params, shared)),
        result: { name: "result", schema: kind === "stream" ? { type: "array", items: schema } : schema },
        ...errorsOf(error, shareDefinitions(error, shared))
      }
    })
  )
  return {
    openrpc: "1.3.2",
    info: { title: info.title ?? "Services", version: info.version ?? "0.0.0" },
    methods,
    components: { schemas: Object.fromEntries(shared) }
  }
}
