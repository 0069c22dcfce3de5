/** Reads and writes W3C trace context, and tells whether a tracer is installed. */
import * as Context from "effect/Context"
import * as DefaultServices from "effect/DefaultServices"
import * as Tracer from "effect/Tracer"

const defaultTracer: Tracer.Tracer = Context.get(DefaultServices.liveServices, Tracer.Tracer)

/** A span costs several times what the rest of a call does, so none is made for Effect's built-in tracer. */
export const isInstalled = (tracer: Tracer.Tracer): boolean => tracer !== defaultTracer

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(?:$|(?<!^00.*)-)/

export const toTraceparent = (span: Tracer.AnySpan | undefined): string | undefined => {
  if (span === undefined) return undefined
  const text = `00-${span.traceId}-${span.spanId}-${span.sampled ? "01" : "00"}`
  return TRACEPARENT.test(text) ? text : undefined
}

/** A malformed value is ignored, as the standard says. */
export const fromTraceparent = (text: string | undefined): Tracer.ExternalSpan | undefined => {
  const match = text === undefined ? null : TRACEPARENT.exec(text)
  if (match === null) return undefined
  return Tracer.externalSpan({ traceId: match[1]!, spanId: match[2]!, sampled: (parseInt(match[3]!, 16) & 1) === 1 })
}

/** A span's options, after OpenTelemetry's conventions for RPC. */
export const spanOptions = (
  kind: Tracer.SpanKind,
  service: string,
  method: string,
  parent?: Tracer.AnySpan
): Tracer.SpanOptions => ({
  kind,
  parent,
  attributes: {
    "rpc.system": "jsonrpc",
    "rpc.service": service,
    "rpc.method": method.slice(service.length + (service ? 1 : 0))
  },
  captureStackTrace: false
})
