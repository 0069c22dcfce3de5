/** Converts a query string, or a list of positional params, to the params that a method's schema asks for. */
import { parseNumber } from "../../../Rpc/Codec/Json/LongInteger.js"
import { isObject } from "../../../Rpc/Codec/RpcMessage.js"
import { allows, choicesOf, fieldsOf, type Node } from "../../../Rpc/Description/JsonSchemaQuery.js"

const NUMBER = /^-?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d+)?$/
const BOOLEANS: ReadonlyMap<string, boolean> = new Map([
  ["true", true],
  ["1", true],
  ["on", true],
  ["false", false],
  ["0", false]
])

/** Text that fits none of the schema's choices stays text, so that the worker says what is wrong with it. */
const convert = (
  texts: ReadonlyArray<string>,
  choices: ReadonlyArray<Node>,
  root: unknown,
  isItem: boolean
): unknown => {
  const has = (type: string): boolean => choices.some((choice) => choice.type === type)
  const list = isItem ? undefined : choices.find(({ type }) => type === "array")
  const asList = (): ReadonlyArray<unknown> =>
    texts.map((text, index) => {
      const item: unknown = Array.isArray(list?.items) ? list.items[index] ?? list.additionalItems : list?.items
      return convert([text], choicesOf(item, root), root, true)
    })
  if (texts.length > 1) return asList()
  const text = texts[0]!
  if (allows(choices.filter((choice) => !Array.isArray(choice.enum) || choice.enum.includes(text)), "string"))
    return text
  if ((has("number") || has("integer")) && NUMBER.test(text) && Number.isFinite(Number(text))) {
    return parseNumber(text)
  }
  if (has("boolean") && BOOLEANS.has(text)) return BOOLEANS.get(text)
  if (has("null") && (text === "" || text === "null")) return null
  return list === undefined ? text : asList()
}

const schemaAt = ({ additionalProperties, patternProperties, properties }: Node, key: string): ReadonlyArray<unknown> =>
  isObject(properties) && Object.hasOwn(properties, key)
    ? [properties[key]]
    : [additionalProperties, ...isObject(patternProperties) ? Object.values(patternProperties) : []]

export const fromQuery = (query: Iterable<readonly [string, string]>, schema: unknown): unknown => {
  const texts = new Map<string, Array<string>>()
  for (const [key, text] of query) if (texts.get(key)?.push(text) === undefined) texts.set(key, [text])
  const choices = choicesOf(schema)
  if (texts.size === 0 && !choices.some(({ type }) => type === "object")) return null
  return Object.fromEntries([...texts].map(([key, values]) => {
    const own = choices.flatMap((choice) => schemaAt(choice, key)).flatMap((each) => choicesOf(each, schema))
    return [key, convert(values, own, schema, false)]
  }))
}

/** For a method that takes no list: one value for a scalar, or the fields of a struct in their order. */
export const fromList = (params: ReadonlyArray<unknown>, schema: unknown): unknown => {
  const choices = choicesOf(schema).filter(({ type }) => type !== "null")
  if (choices.length === 0 || allows(choices, "array")) return params
  if (!allows(choices, "object")) return params.length > 1 ? params : params[0] ?? null
  const fields = choices.length === 1 ? fieldsOf(choices[0]!) : []
  return params.length > fields.length
    ? params
    : Object.fromEntries(params.map((value, index) => [fields[index]!.name, value]))
}
