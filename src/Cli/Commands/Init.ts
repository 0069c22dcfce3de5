import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"

export const init = Command.make("init", {
  folder: Args.text({ name: "FOLDER" }).pipe(Args.withDescription("Default: the current one."), Args.withDefault("."))
}, ({ folder }) => Effect.flatMap(Effect.promise(() => import("../Implementations/Init/Init.js")), ({ run }) => run(folder))
).pipe(Command.withDescription("Write a small app: a contract, a worker, a client, config and a test."))
