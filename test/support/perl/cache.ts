/** Stands in for a member of a Perl shared cache. */
import { Effect, Stream } from "effect"
import { Bus } from "../../../src/index.js"
import { start } from "../buses.js"

/** Subscribes, and hands each message to `handle` in turn. */
export const consume = (bus: Bus.BusService, filters: string | Array<string>, handle) =>
  Effect.flatMap(
    bus.subscribe(filters),
    ({ messages }) => Effect.forkScoped(Stream.runForEach(messages, (message) => Effect.ignore(handle(message))))
  )

export const busAt = (options: Bus.Options) =>
  Effect.flatMap(start(Bus.layer(options)), ({ context }) => Effect.provide(Bus.Bus, context))

/** It takes a change with a higher version, or an equal one and a later time. Only on two buses does it send dumps. */
export const perlCache = (bus: Bus.BusService, name: string, { hasTwoBuses = false } = {}) =>
  Effect.gen(function* () {
    const uid = `${process.pid}-${crypto.randomUUID().slice(0, 8)}`
    const rows = new Map<string, { value: unknown, version: number, time: number }>()
    const topic = `msg/${bus.role}/_sync/${name}/set`
    yield* consume(bus, topic, ({ text }) =>
      Effect.sync(() => {
        const [key, value, version, time, writer] = JSON.parse(text)
        const own = rows.get(key) ?? { version: 0, time: 0 }
        const wins = version > own.version || (version === own.version && time > own.time)
        if (writer !== uid && wins) rows.set(key, { value, version, time })
      }))
    if (hasTwoBuses) {
      yield* consume(bus, `$share/BKPR/req/${bus.role}/_sync/${name}/dump`, ({ responseTopic }) => {
        const dump = [...rows].map(([key, { time, value, version }]) => [key, value, version, time])
        return bus.publish(responseTopic, JSON.stringify({ uid, time: Date.now() / 1000, dump }))
      })
    }
    const write = (key: string, value: unknown, step: number) =>
      Effect.suspend(() => {
        const row = { value, version: (rows.get(key)?.version ?? 0) + step, time: Date.now() / 1000 }
        rows.set(key, row)
        return bus.publish(topic, JSON.stringify([key, value, row.version, row.time, uid]), { qos: 1 })
      })
    return {
      contents: () =>
        Object.fromEntries([...rows].flatMap(([key, { value }]) => value === null ? [] : [[key, value]])),
      set: (key: string, value: unknown) => write(key, value, 1),
      touch: (key: string) => Effect.suspend(() => write(key, rows.get(key).value, 0))
    }
  })
