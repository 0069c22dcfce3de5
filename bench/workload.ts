// What every contender sends, and how its caller is driven. This file loads no framework.

export interface Item {
  readonly id: number
  readonly name: string
  readonly tags: ReadonlyArray<string>
  readonly text: string
}

/** Calls for `millis`, with `inFlight` of them open at any time, each about `size` bytes of JSON. */
export interface Load {
  readonly millis: number
  readonly inFlight: number
  readonly size: number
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

/** The loop of every contender with a Promise API. */
export const drive = async (echo: (item: Item) => Promise<Item>, { inFlight, millis, size }: Load): Promise<Sample> => {
  const itemOf = itemsOf(size)
  const latencies: Array<number> = []
  const start = performance.now()
  let next = 0
  await Promise.all(Array.from({ length: inFlight }, async () => {
    for (let before = performance.now(); before - start < millis; before = performance.now()) {
      const item = itemOf(next++)
      check(item, await echo(item))
      latencies.push(performance.now() - before)
    }
  }))
  return summarize(latencies, performance.now() - start)
}

/** Tells the harness that this process is ready, and answers its commands until it leaves. */
export const obey = <Command>(run?: (command: Command) => Promise<Sample>): void => {
  process.on("disconnect", () => process.exit())
  process.on("message", async (command: Command) => process.send!(await run?.(command)))
  process.send!("ready")
}
