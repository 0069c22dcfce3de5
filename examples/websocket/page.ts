/// <reference lib="dom" />
// The Effect client in a browser. examples/chat has the one with promises.
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import { Bus, Client } from "effect-beekeeper/browser"
import { Calculator, type Sum } from "./contract.js"

declare const FRONTENDS: Array<string>

const form = document.querySelector("form")!
const output = document.querySelector("output")!
const status = document.querySelector("#status")!
const tape = document.querySelector("ol")!

const format = (value: number): string => `${Number(value.toPrecision(12))}`

const show = (text: string, className = "") =>
  Effect.sync(() => Object.assign(output, { textContent: text, className }))

const submitted = Stream.async<typeof Sum.Type>((emit) =>
  form.addEventListener("submit", (event) => {
    event.preventDefault()
    const data = new FormData(form)
    const operator = data.get("operator") as typeof Sum.Type.operator
    void emit.single({ a: Number(data.get("a")), operator, b: Number(data.get("b")) })
  })
)

const program = Effect.gen(function* () {
  const calculator = yield* Client.make(Calculator)

  yield* Effect.fork(Stream.runForEach(Bus.online, (isOnline) =>
    Effect.sync(() => {
      status.textContent = isOnline ? "Connected" : "Reconnecting…"
      status.className = isOnline ? "online" : ""
    })))

  yield* Effect.fork(
    Stream.runForEach(yield* calculator.calculated.listen, ({ a, b, operator, result }) =>
      Effect.sync(() => {
        const textContent = `${format(a)} ${operator} ${format(b)} = ${format(result)}`
        tape.prepend(Object.assign(document.createElement("li"), { textContent }))
        tape.children[6]?.remove()
      }))
  )

  form.querySelector("button")!.disabled = false
  yield* Stream.runForEach(submitted, (sum) =>
    calculator.calculate(sum, { timeout: "5 seconds" }).pipe(
      Effect.flatMap((result) => show(format(result))),
      Effect.catchTag("Undefined", ({ why }) => show(why, "error")),
      Effect.catchAll(({ message }) => show(message, "error"))
    ))
})

program.pipe(
  Effect.scoped,
  Effect.provide(Bus.layer({ url: FRONTENDS, username: "frontend", password: Redacted.make("public") })),
  Effect.catchAll(({ message }) => show(message, "error")),
  Effect.runFork
)
