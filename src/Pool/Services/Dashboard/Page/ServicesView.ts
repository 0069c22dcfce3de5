/** The live services, their methods and schemas, and the form that tries one. */
import type { FormRequest, Method, FormResult, Service, State } from "../ApiTypes.js"
import * as ApiClient from "./ApiClient.js"
import { byId, h, onButton, patch } from "./Dom.js"
import { exampleOf } from "./ExampleParams.js"
import { byName, count, duration } from "./Format.js"

/** Stands in where no worker describes the service. */
const UNKNOWN: Method = {
  name: "*",
  kind: "call",
  signature: "*(any): any",
  description: "No worker has described this service; Perl's never do.",
  idempotent: false,
  params: {}
}

const VERBS: Readonly<Record<string, string>> = { call: "Call", stream: "Read", notification: "Notify" }

let services: ReadonlyArray<Service> = []
let chosen: string | undefined
/** The service and version that were asked for, and the methods that are drawn. */
let [asked, drawn] = ["", ""]

const formOf = (service: string, method: Method): HTMLElement => {
  const name = h("input", { value: method.name === "*" ? "" : method.name, required: true })
  const example = method.params === undefined ? "" : JSON.stringify(exampleOf(method.params), null, 2)
  const params = h("textarea", { rows: Math.min(example.split("\n").length + 1, 12) }, example)
  const auth = h("input", { type: "password", placeholder: "None", autocomplete: "new-password" })
  const button = h("button", { class: "primary" }, VERBS[method.kind] ?? "Call")
  const output = h("output")
  const form = h(
    "form",
    { spellcheck: "false", autocomplete: "off" },
    method.name === "*" && h("label", {}, "Method", name),
    method.params !== undefined && h("label", {}, "Params, as JSON", params),
    h("label", {}, "Authentication data", auth),
    button,
    output
  )
  const send = async (): Promise<void> => {
    const kind = method.kind as FormRequest["kind"]
    const attempt: FormRequest = { method: `${service}.${name.value}`, kind, params: params.value, auth: auth.value }
    // A disabled button would lose the focus.
    button.setAttribute("aria-disabled", "true")
    patch(output, h("span", { class: "dim" }, "Waiting…"))
    try {
      const { isError, millis, summary, text } = await ApiClient.post<FormResult>("call", attempt)
      patch(
        output,
        h("b", { class: isError ? "bad" : "good" }, summary),
        h("span", { class: "dim" }, ` in ${duration(millis)}`),
        text !== "" && h("pre", { tabindex: 0 }, text)
      )
    } catch (error) {
      const doubt = error instanceof ApiClient.Refusal ? "" : " The request may have been sent."
      patch(output, h("span", { class: "bad" }, ApiClient.explain(error) + doubt))
    }
    button.removeAttribute("aria-disabled")
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault()
    if (!button.hasAttribute("aria-disabled")) void send()
  })
  params.addEventListener("keydown", ({ ctrlKey, key, metaKey }) => {
    if (key === "Enter" && (ctrlKey || metaKey)) form.requestSubmit()
  })
  return form
}

const methodOf = (service: string, method: Method, readOnly: boolean): HTMLElement => {
  const { description, error, idempotent, kind, name, params, result, signature } = method
  const schemas = Object.entries({ Params: params, [kind === "stream" ? "Item" : "Result"]: result, Error: error })
    .filter(([, schema]) => schema !== undefined && method !== UNKNOWN)
    .map(([title, schema], index) =>
      h(
        "details",
        { open: index === 0 },
        h("summary", {}, `${title} schema`),
        h("pre", { tabindex: 0 }, JSON.stringify({ ...schema as object, $schema: undefined }, null, 2))
      )
    )
  return h(
    "details",
    { class: "method card" },
    h(
      "summary",
      {},
      h("span", { class: "kind" }, idempotent ? `idempotent ${kind}` : kind),
      h("code", {}, h("b", {}, name), signature.slice(name.length)),
      description !== undefined && h("p", { class: "dim" }, description)
    ),
    h(
      "div",
      {},
      readOnly ? h("p", { class: "dim" }, "This dashboard is read-only.") : formOf(service, method),
      h("div", { class: "schemas" }, ...schemas)
    )
  )
}

const processesOf = ({ listeners, workers }: Service): string =>
  [
    ...workers === 0 ? [] : [count(workers, "process", "processes")],
    ...listeners === 0 ? [] : [count(listeners, "listener") + (workers === 0 ? " only" : "")]
  ].join(", ")

const drawList = (): void =>
  patch(
    byId("services"),
    services.length === 0 && h("p", { class: "empty" }, "No worker serves anything."),
    ...services.map((service) =>
      h(
        "button",
        { "value": service.name, "aria-pressed": String(service.name === chosen) },
        service.name,
        h("span", { class: "dim" }, processesOf(service))
      )
    )
  )

/** The forms are built anew only when the contract changes, so that a reload costs nobody what they typed. */
export const show = async ({ fleet, readOnly }: State): Promise<void> => {
  if (fleet !== null) services = fleet.services.toSorted((a, b) => byName(a.name, b.name))
  chosen ??= services[0]?.name
  drawList()
  const note = byId("methods-note")
  const service = services.find(({ name }) => name === chosen)
  patch(note, chosen !== undefined && service === undefined && `No worker serves ${chosen} now.`)
  if (service === undefined || fleet === null) return
  const { name, version, workers } = service
  const key = `${name} ${version} ${workers > 0} ${readOnly}`
  if (key === asked) return
  try {
    const methods = await ApiClient.get<Array<Method> | null>("methods", { service: name })
    if (name !== chosen) return
    // One of ours that was too busy to answer is asked again.
    if (methods !== null || version === 0) asked = key
    const json = JSON.stringify([name, methods, readOnly])
    if (json === drawn) return
    drawn = json
    byId("methods").replaceChildren(
      h("h2", {}, name),
      ...(methods ?? [UNKNOWN]).map((each) => methodOf(name, each, readOnly))
    )
  } catch (error) {
    patch(note, ApiClient.explain(error))
  }
}

export const start = (refresh: () => void): void =>
  onButton(byId("services"), ({ value }) => {
    if (value === chosen) return
    chosen = value
    asked = drawn = ""
    byId("methods").replaceChildren(h("h2", {}, value), h("p", { class: "dim" }, "Asking a worker…"))
    drawList()
    refresh()
  })
