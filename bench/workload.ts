// What every contender sends, and how its caller is driven. This file loads no framework.

export interface Item {
  readonly id: number
  readonly name: string
  readonly tags: ReadonlyArray<string>
  readonly text: string
}

/** What an application might send: about 400 bytes of JSON. */
export interface Order {
  readonly id: string
  readonly placed: Date
  readonly email: string
  readonly labels: Readonly<Record<string, string>>
  readonly lines: ReadonlyArray<{ readonly sku: string, readonly quantity: number, readonly cents: number }>
}

/** A peer that has no schema for its results gets the date as text. */
export interface Receipt {
  readonly id: string
  readonly cents: number
  readonly due: Date | string
}

export const SKU = /^[A-Z]+-\d+$/

/** Calls for `millis`, with `inFlight` of them open at any time: orders, or with `size`, echoes of that many bytes. */
export interface Load {
  readonly millis: number
  readonly inFlight: number
  readonly size?: number
}

export interface Sample {
  readonly count: number
  readonly perSecond: number
  /** Milliseconds. */
  readonly p50: number
  readonly p99: number
}

const blank = (id: number, text: string): Item => ({ id, name: "honey", tags: ["raw", "linden"], text })

export const itemsOf = (size: number): ((id: number) => Item) => {
  const text = "x".repeat(size - JSON.stringify(blank(10_000, "")).length)
  return (id) => blank(id, text)
}

export const orderOf = (number: number): Order => ({
  id: `order-${number}`,
  placed: new Date(),
  email: `customer-${number % 1000}@example.com`,
  labels: { channel: "web", campaign: "winter" },
  lines: [1, 2, 3, 4, 5].map((line) => ({ sku: `HONEY-${line}00`, quantity: line, cents: 995 * line + number % 100 }))
})

const totalOf = ({ lines }: Order): number => lines.reduce((sum, { cents, quantity }) => sum + cents * quantity, 0)

const DAY_MILLIS = 86_400_000

/** Every worker's handler awaits this once, as it would a database. */
export const place = async (order: Order): Promise<Receipt & { readonly due: Date }> =>
  ({ id: order.id, cents: totalOf(order), due: new Date(order.placed.getTime() + DAY_MILLIS) })

export const checkReceipt = (order: Order, { cents, due, id }: Receipt): void => {
  if (id !== order.id || cents !== totalOf(order) || new Date(due).getTime() !== order.placed.getTime() + DAY_MILLIS) {
    throw new Error(`The receipt for ${order.id} is wrong`)
  }
}

export const check = (sent: Item, received: Item): void => {
  if (received.id !== sent.id || received.text !== sent.text || received.tags.length !== sent.tags.length) {
    throw new Error(`The reply to call ${sent.id} is not its params`)
  }
}

export const summarize = (latencies: Array<number>, millis: number): Sample => {
  const sorted = Float64Array.from(latencies).sort()
  const at = (share: number): number => sorted[Math.min(Math.floor(sorted.length * share), sorted.length - 1)] ?? NaN
  return { count: sorted.length, perSecond: sorted.length / millis * 1000, p50: at(0.5), p99: at(0.99) }
}

const loop = async <A, B>(
  { inFlight, millis }: Load,
  make: (number: number) => A,
  send: (params: A) => Promise<B>,
  verify: (params: A, reply: B) => void
): Promise<Sample> => {
  const latencies: Array<number> = []
  const start = performance.now()
  let next = 0
  await Promise.all(Array.from({ length: inFlight }, async () => {
    for (let before = performance.now(); before - start < millis; before = performance.now()) {
      const params = make(next++)
      verify(params, await send(params))
      latencies.push(performance.now() - before)
    }
  }))
  return summarize(latencies, performance.now() - start)
}

export interface Caller {
  place(order: Order): Promise<Receipt>
  echo(item: Item): Promise<Item>
}

/** Runs a load for a contender with a Promise API. */
export const drive = ({ echo, place }: Caller) => (load: Load): Promise<Sample> =>
  load.size === undefined ? loop(load, orderOf, place, checkReceipt) : loop(load, itemsOf(load.size), echo, check)

/** Tells the harness that this process is ready, and answers its commands until it leaves. */
export const obey = <Command>(run?: (command: Command) => Promise<Sample>): void => {
  process.on("disconnect", () => process.exit())
  process.on("message", async (command: Command) => process.send!(await run?.(command)))
  process.send!("ready")
}
