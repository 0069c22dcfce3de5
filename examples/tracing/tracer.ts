import * as OtlpSerialization from "@effect/opentelemetry/OtlpSerialization"
import * as OtlpTracer from "@effect/opentelemetry/OtlpTracer"
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { Config, type ConfigError, Effect, Layer } from "effect"

/** Exports spans over OTLP. Providing this layer is all that tracing takes. */
export const tracer = (serviceName: string): Layer.Layer<never, ConfigError.ConfigError> =>
  Config.string("OTEL_EXPORTER_OTLP_ENDPOINT").pipe(
    Effect.map((endpoint) =>
      // The last spans are sent during the stop, for which the default of 3 s is short on a busy machine.
      OtlpTracer.layer({ url: `${endpoint}/v1/traces`, resource: { serviceName }, shutdownTimeout: "15 seconds" })
    ),
    Layer.unwrapEffect,
    Layer.provide([FetchHttpClient.layer, OtlpSerialization.layerJson])
  )
