import * as OtlpSerialization from "@effect/opentelemetry/OtlpSerialization"
import * as OtlpTracer from "@effect/opentelemetry/OtlpTracer"
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { Config, type ConfigError, Effect, Layer } from "effect"

/** Exports spans over OTLP. Providing this layer is all that tracing takes. */
export const tracer = (serviceName: string): Layer.Layer<never, ConfigError.ConfigError> =>
  Config.string("OTEL_EXPORTER_OTLP_ENDPOINT").pipe(
    Effect.map((endpoint) => OtlpTracer.layer({ url: `${endpoint}/v1/traces`, resource: { serviceName } })),
    Layer.unwrapEffect,
    Layer.provide([FetchHttpClient.layer, OtlpSerialization.layerJson])
  )
