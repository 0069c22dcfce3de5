// Stands in for Jaeger or an OpenTelemetry collector, so that the example needs neither.
import { Effect, type Scope } from "effect"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { json } from "node:stream/consumers"

interface Span {
  readonly name: string
  readonly traceId: string
  readonly spanId: string
  readonly parentSpanId?: string
  readonly startTimeUnixNano: string
  readonly endTimeUnixNano: string
}

interface Export {
  readonly resourceSpans: ReadonlyArray<{
    readonly resource: { readonly attributes: ReadonlyArray<{ key: string, value: { stringValue?: string } }> }
    readonly scopeSpans: ReadonlyArray<{ readonly spans: ReadonlyArray<Span> }>
  }>
}

const print = (spans: ReadonlyMap<Span, string>, parent?: string, indent: string = ""): void => {
  for (const [span, service] of spans) {
    if (span.parentSpanId !== parent) continue
    const millis = Number(BigInt(span.endTimeUnixNano) - BigInt(span.startTimeUnixNano)) / 1e6
    if (parent === undefined) console.log(`trace ${span.traceId}`)
    console.log(`${indent}${span.name} [${service}] ${millis.toFixed(1)} ms`)
    print(spans, span.spanId, `${indent}  `)
  }
}

/** Succeeds with its URL, and prints the spans that it got as a tree when the scope ends. */
export const collector: Effect.Effect<string, never, Scope.Scope> = Effect.gen(function* () {
  const spans = new Map<Span, string>()
  const server = createServer(async (request, response) => {
    for (const { resource, scopeSpans } of (await json(request) as Export).resourceSpans) {
      const service = resource.attributes.find(({ key }) => key === "service.name")?.value.stringValue ?? "?"
      for (const span of scopeSpans.flatMap((scope) => scope.spans)) spans.set(span, service)
    }
    response.end("{}")
  })
  yield* Effect.acquireRelease(
    Effect.async<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
    () => Effect.sync(() => (server.close(), print(spans)))
  )
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
})
