/** The page's form: one call, stream or notification, sent as any client's would be. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { Bus } from "../../../Bus/BusService.js"
import { shorten } from "../../../Bus/internal/SafeText.js"
import * as Client from "../../../Rpc/Client.js"
import * as LongInteger from "../../../Rpc/Codec/Json/LongInteger.js"
import { display } from "../../../Rpc/Codec/Json/Stringify.js"
import * as LosslessClient from "../../../Rpc/internal/LosslessClient.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { CallError } from "../../../Rpc/RpcError.js"
import type * as Api from "./ApiTypes.js"

const SECONDS = 30
const MAX_ITEMS = 100
const MAX_TEXT = 200_000

export const FormRequest: Schema.Schema<Api.FormRequest> = Schema.Struct({
  method: Schema.String,
  kind: Schema.Literal("call", "stream", "notification"),
  params: Schema.String,
  auth: Schema.String
})

type Shown = Omit<Api.FormResult, "millis">

const explain = (error: CallError): Shown => {
  const { code, data } = "code" in error ? error : { code: undefined, data: undefined }
  return { isError: true, summary: error._tag, text: display({ code, message: error.message, data }, 2) }
}

/** What came before a failure or a bound is shown too. */
const stream = (method: string, params: unknown): Effect.Effect<Shown, CallError, Bus> =>
  Effect.gen(function* () {
    let [text, count] = ["", 0]
    const hasRoom = (): boolean => count < MAX_ITEMS && text.length < MAX_TEXT
    const items = (): string => `${count} item${count === 1 ? "" : "s"}`
    return yield* LosslessClient.stream(method, params).pipe(
      Stream.runForEachWhile((item) =>
        Effect.sync(() => {
          text += `${display(item, 0)}\n`
          count++
          return hasRoom()
        })
      ),
      Effect.timeoutOption(SECONDS * 1000),
      Effect.match({
        onSuccess: (ended) => ({
          isError: false,
          summary: Option.isSome(ended) && hasRoom() ? items() : `Stopped reading after ${items()}`,
          text
        }),
        onFailure: (error) => ({
          isError: true,
          summary: `${error._tag} after ${items()}`,
          text: text + explain(error).text
        })
      })
    )
  })

const send = ({ kind, method }: Api.FormRequest, params: unknown): Effect.Effect<Shown, CallError, Bus> =>
  kind === "stream"
    ? stream(method, params)
    : kind === "notification"
    ? Effect.as(Client.notify(method, params), { isError: false, summary: "Sent", text: "" })
    : Effect.map(
      LosslessClient.call(method, params, { timeout: SECONDS * 1000 }),
      (result) => ({ isError: false, summary: "Result", text: display(result, 2) })
    )

/** It fails where nothing was sent. The request carries the form's authentication data, and never the dashboard's. */
export const run = (attempt: Api.FormRequest, peer: string | undefined): Effect.Effect<Api.FormResult, string, Bus> =>
  Effect.gen(function* () {
    const { auth, kind, method } = attempt
    if (!MethodName.isMethodName(method)) return yield* Effect.fail(`A method is service.method, of ${MethodName.NAME_RULE}.`)
    if (MethodName.isReserved(method)) return yield* Effect.fail("The dashboard does not call the built-in services.")
    const params = yield* Effect.try({
      try: (): unknown => LongInteger.restore(JSON.parse(attempt.params.trim() || "null"), attempt.params),
      catch: (error) => `The params are not JSON: ${(error as Error).message}`
    })
    yield* Effect.logInfo(`The dashboard sends the ${kind} ${shorten(method, 200)} for ${peer ?? "a page"}`)
    const [took, shown] = yield* send(attempt, params).pipe(
      Client.withAuth(auth === "" ? undefined : Redacted.make(auth)),
      Effect.catchAll((error) => Effect.succeed(explain(error))),
      Effect.timed
    )
    return { ...shown, text: shorten(shown.text, MAX_TEXT), millis: Duration.toMillis(took) }
  })
