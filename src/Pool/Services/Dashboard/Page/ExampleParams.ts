/** Makes a value in the shape of a JSON Schema, to fill the form with at first. */

interface Shape {
  readonly $defs?: Readonly<Record<string, Shape>>
  readonly $ref?: string
  readonly anyOf?: ReadonlyArray<Shape>
  readonly default?: unknown
  readonly enum?: ReadonlyArray<unknown>
  readonly examples?: ReadonlyArray<unknown>
  readonly items?: Shape | Array<Shape>
  readonly minimum?: number
  readonly properties?: Readonly<Record<string, Shape>>
  readonly required?: ReadonlyArray<string>
  readonly type?: string
}

/** A recursive schema would go on for ever. */
const MAX_VALUES = 200

export const exampleOf = (schema: unknown): unknown => {
  const root = (schema ?? {}) as Shape
  let budget = MAX_VALUES
  const of = (shape: Shape | undefined): unknown => {
    if (!shape || budget-- <= 0) return null
    const { $ref, anyOf, items, minimum = 0, properties = {}, required = [], type = "" } = shape
    const stated = shape.examples?.[0] ?? shape.default ?? shape.enum?.[0]
    if (stated !== undefined) return stated
    if ($ref !== undefined) return of({ minimum, ...root.$defs?.[$ref.slice($ref.lastIndexOf("/") + 1)] })
    if (anyOf !== undefined) return of(anyOf[0])
    if (type === "object") return Object.fromEntries(required.map((key) => [key, of(properties[key])]))
    if (type === "array") return Array.isArray(items) ? items.map(of) : []
    return { string: "", boolean: false, number: minimum, integer: minimum }[type] ?? null
  }
  return of(root)
}
