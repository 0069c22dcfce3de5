// A tracer that makes Effect's own spans and exports none, so that its cost is that of tracing itself.
import * as Context from "effect/Context"
import * as DefaultServices from "effect/DefaultServices"
import * as Layer from "effect/Layer"
import * as Tracer from "effect/Tracer"

const { context, span } = Context.get(DefaultServices.liveServices, Tracer.Tracer)

export const TracerLayer: Layer.Layer<never> = Layer.setTracer(Tracer.make({ span, context }))
