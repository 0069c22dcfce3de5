import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Effect } from "effect"
import { layerPool } from "../pool.js"
import { program } from "./client.js"

NodeRuntime.runMain(Effect.provide(program, layerPool(new URL("config", import.meta.url))))
