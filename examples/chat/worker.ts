import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { Authorization, Client, RemoteSession, RpcError, SharedCache, Worker } from "effect-beekeeper"
import { Chat, NobodyThere } from "./contract.js"

/** The name that the caller's session was bound with. */
class Me extends Authorization.Identity("Me")<Me, string>() {}

const LoggedIn = Authorization.layerIdentity(Me, ({ auth, method, vouchedBy }) => {
  // A name is no secret. Where nobody vouches for it, it is only a claim, such as an unverified bearer token.
  if (Option.isSome(auth) && vouchedBy !== undefined) return Effect.succeed(Redacted.value(auth.value))
  return method === "demo.chat.login" ? Effect.succeed("") : new RpcError.NotLoggedIn()
})

const everyone = { address: "frontend" }
const addressOf = (name: string) => `frontend.user-${name}`

export default Worker.layer(Chat, Effect.gen(function* () {
  const chat = yield* Client.make(Chat)
  const present = yield* SharedCache.make("chat-people", Schema.Literal(true), { maxAge: "3 minutes" })
  const check = (name: string) =>
    Effect.flatMap(present.get(name), (found) => Option.isSome(found) ? Effect.void : new NobodyThere({ who: name }))

  return {
    // A real service checks a password here.
    login: ({ name }) =>
      Effect.orDie(Effect.gen(function* () {
        yield* RemoteSession.bind({ auth: Redacted.make(name), address: addressOf(name) })
        yield* present.set(name, true)
        yield* chat.joined({ name }, everyone)
      })),

    logout: () =>
      Effect.orDie(Effect.gen(function* () {
        const name = yield* Me
        yield* present.delete(name)
        yield* RemoteSession.unbind
        yield* chat.left({ name }, everyone)
      })),

    people: () =>
      Effect.gen(function* () {
        yield* Effect.orDie(present.set(yield* Me, true))
        return [...(yield* present.entries).keys()].sort()
      }),

    say: ({ text, to }) =>
      Effect.gen(function* () {
        const from = yield* Me
        if (to !== undefined) yield* check(to)
        const addresses = to === undefined ? [everyone.address] : new Set([from, to].map(addressOf))
        for (const address of addresses) yield* Effect.orDie(chat.said({ from, text, to }, { address }))
      }),

    kick: ({ name }) =>
      Effect.gen(function* () {
        yield* check(name)
        yield* present.delete(name)
        yield* Effect.orDie(RemoteSession.unbindAddress(addressOf(name)))
        yield* Effect.orDie(chat.left({ name, kickedBy: yield* Me }, everyone))
      })
  }
})).pipe(Layer.provide(LoggedIn))
