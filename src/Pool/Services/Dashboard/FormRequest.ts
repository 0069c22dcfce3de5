/** Sends the call, stream or notification that a user has entered in the page's form, as any client would. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { Bus } from "../../../Bus/Bus.js"
import { shorten } from "../../../Bus/internal/SafeText.js"
import * as Client from "../../../Rpc/Client.js"
import * as LongInteger from "../../../Rpc/Codec/Json/LongInteger.js"
import { display } from "../../../Rpc/Codec/Json/Stringify.js"
import * as ExactJsonClient from "../../../Rpc/internal/ExactJsonClient.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { CallError } from "../../../Rpc/RpcError.js"
import type { Request } from "../../Http/HttpMessage.js"
import type * as Api from "./ApiTypes.js"

const SECONDS = 30
const MAX_ITEMS = 100
const MAX_TEXT = 200_000

const FormRequest: Schema.Schema<Api.FormRequest> = Schema.Struct({
  method: Schema.String,
  kind: Schema.Literal("call", "stream", "notification"),
  params: Schema.String,
  auth: Schema.String
})

const decode = Schema.decodeUnknown(Schema.parseJson(FormRequest))

type Shown = Omit<Api.FormResult, "millis">

const SENT: Shown = { isError: false, summary: "Sent", text: "" }

const explain = (error: CallError): Shown => {
  const { code, data } = "code" in error ? error : { code: undefined, data: undefined }
  return { isError: true, summary: error._tag, text: display({ code, message: error.message, data }, 2) }
}

/** The items that came before a failure or a limit are shown too. */
const stream = (method: string, params: unknown): Effect.Effect<Shown, CallError, Bus> =>
  Effect.gen(function* () {
    let [text, count] = ["", 0]
    const hasRoom = (): boolean => count < MAX_ITEMS && text.length < MAX_TEXT
    const add = (item: unknown): boolean => {
      text += `${display(item, 0)}\n`
      count++
      return hasRoom()
    }
    const read = Stream.runForEachWhile(ExactJsonClient.stream(method, params), (item) => Effect.sync(() => add(item)))
    const ended = yield* Effect.either(Effect.timeoutOption(read, SECONDS * 1000))
    const items = `${count} item${count === 1 ? "" : "s"}`
    if (ended._tag === "Left") {
      return { isError: true, summary: `${ended.left._tag} after ${items}`, text: text + explain(ended.left).text }
    }
    const isComplete = Option.isSome(ended.right) && hasRoom()
    return { isError: false, summary: isComplete ? items : `Stopped reading after ${items}`, text }
  })

const send = ({ kind, method }: Api.FormRequest, params: unknown): Effect.Effect<Shown, CallError, Bus> => {
  if (kind === "stream") return stream(method, params)
  if (kind === "notification") return Effect.as(Client.notify(method, params), SENT)
  const called = ExactJsonClient.call(method, params, { timeout: SECONDS * 1000 })
  return Effect.map(called, (result) => ({ isError: false, summary: "Result", text: display(result, 2) }))
}

/** It fails where nothing was sent. The request carries the form's authentication data, and never the dashboard's. */
export const run = ({ body, peer }: Request): Effect.Effect<Api.FormResult, string, Bus> =>
  Effect.gen(function* () {
    const json = new TextDecoder().decode(yield* Effect.mapError(body, (error) => `The request was ${error}.`))
    const form = yield* Effect.orElseFail(decode(json), () => "Expected JSON with method, kind, params and auth.")
    const { auth, kind, method } = form
    if (!MethodName.isMethodName(method)) {
      return yield* Effect.fail(`A method is service.method, of ${MethodName.NAME_RULE}.`)
    }
    if (MethodName.isReserved(method)) return yield* Effect.fail("The dashboard does not call the built-in services.")
    const params = yield* Effect.try({
      try: (): unknown => LongInteger.restore(JSON.parse(form.params.trim() || "null"), form.params),
      catch: (error) => `The params are not JSON: ${(error as Error).message}`
    })
    yield* Effect.logInfo(`The dashboard sends the ${kind} ${shorten(method, 200)} for ${peer ?? "a page"}`)
    const [took, shown] = yield* send(form, params).pipe(
      Client.withAuth(auth === "" ? undefined : Redacted.make(auth)),
      Effect.catchAll((error) => Effect.succeed(explain(error))),
      Effect.timed
    )
    return { ...shown, text: shorten(shown.text, MAX_TEXT), millis: Duration.toMillis(took) }
  })
