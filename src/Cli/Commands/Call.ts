import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Flags from "../internal/Flags.js"

const load = Effect.promise(() => import("../Implementations/CallFireNotify.js"))

const word = (name: string, help: string): Args.Args<string | undefined> =>
  Args.text({ name }).pipe(Args.withDescription(help), Args.optional, Args.map(Option.getOrUndefined))

const request = {
  method: Args.withDescription(Args.text({ name: "METHOD" }), "The full name, such as shop.cart.add."),
  params: word("JSON", "The params; - reads them from standard input."),
  auth: Flags.text("auth", "TEXT", "The authentication data. BEEKEEPER_AUTH keeps it out of the process list."),
  ...Flags.bus
}

export const call = Command.make("call", {
  ...request,
  timeout: Flags.seconds("timeout", "How long to wait for the result. Default: 60."),
  stream: Flags.toggle("stream", "Take the method for a stream, without asking its worker.")
}, (flags) => Effect.flatMap(load, (Call) => Call.call(flags))
).pipe(Command.withDescription("Call a method, and print its result, or each item of its stream."))

export const fire = Command.make("fire", {
  ...request,
  timeout: Flags.seconds("timeout", "Have the worker give it up after this long. Default: never.")
}, (flags) => Effect.flatMap(load, (Call) => Call.fire(flags))
).pipe(Command.withDescription("Call a method, without waiting for it."))

export const notify = Command.make("notify", {
  ...request,
  address: Flags.text("address", "ADDRESS", "Send it through the routers, to ROLE or ROLE.NAME.")
}, (flags) => Effect.flatMap(load, (Call) => Call.notify(flags))
).pipe(Command.withDescription("Send a notification."))

export const listen = Command.make("listen", {
  pattern: word("PATTERN", "service.method, service.* or *, which is the default."),
  ...Flags.bus
}, (flags) => Effect.flatMap(load, (Call) => Call.listen(flags))
).pipe(Command.withDescription("Print notifications as they are sent."))

export const services = Command.make("services", {
  service: word("SERVICE", "Only this one, with its schemas in full."),
  ...Flags.bus
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/Services.js")), (Services) => Services.run(flags))
).pipe(Command.withDescription("List the live services, with each method's JSON Schema."))
