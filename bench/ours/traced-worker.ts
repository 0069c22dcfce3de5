import * as Layer from "effect/Layer"
import { TracerLayer } from "./tracer.js"
import worker from "./worker.js"

export default Layer.provide(worker, TracerLayer)
