import { Schema } from "effect"
import { Method, Service } from "effect-beekeeper"

const Item = Schema.Struct({ sku: Schema.String })

export const Shop = Service.make("demo.shop", { order: Method.call({ params: Item, result: Schema.Boolean }) })

export const Stock = Service.make("demo.stock", { count: Method.call({ params: Item, result: Schema.Int }) })
