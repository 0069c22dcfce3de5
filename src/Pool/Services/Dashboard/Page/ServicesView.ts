/** The page's Services: each live service's methods and schemas, and the form that tries a method. */
import type { FormRequest, FormResult, Method, Service, State } from "../ApiTypes.js"
import * as ApiClient from "./ApiClient.js"
import { byId, h, onButton, patch } from "./Dom.js"
import { exampleOf } from "./ExampleParams.js"
import { byName, count, duration, processes } from "./Format.js"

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

/** It can take the focus, so that the keys can scroll it. */
const preOf = (text: string): HTMLElement => h("pre", { tabindex: 0 }, text)

const formOf = (service: string, method: Method): HTMLElement => {
  const name = h("input", { value: method.name === "*" ? "" : method.name, required: true })
  const example = method.params === undefined ? "" : JSON.stringify(exampleOf(method.params), null, 2)
  const params = h("textarea", { rows: Math.min(example.split("\n").length + 1, 12) }, example)
  const auth = h("input", { type: "password", placeholder: "None", autocomplete: "new-password" })
  const button = h("button.primary", VERBS[method.kind] ?? "Call")
  const output = h("output")
  const form = h(
    "form",
    { spellcheck: "false", autocomplete: "off" },
    method.name === "*" && h("label", "Method", name),
    method.params !== undefined && h("label", "Params, as JSON", params),
    h("label", "Authentication data", auth),
    button,
    output
  )
  const send = async (): Promise<void> => {
    const kind = method.kind as FormRequest["kind"]
    const request: FormRequest = { method: `${service}.${name.value}`, kind, params: params.value, auth: auth.value }
    // A disabled button would lose the focus.
    button.setAttribute("aria-disabled", "true")
    patch(output, h("span.dim", "Waiting…"))
    try {
      const { isError, millis, summary, text } = await ApiClient.post<FormResult>("call", request)
      const title = h(isError ? "b.bad" : "b.good", summary)
      patch(output, title, h("span.dim", ` in ${duration(millis)}`), text !== "" && preOf(text))
    } catch (error) {
      const caveat = error instanceof ApiClient.ApiError ? "" : " The request may have been sent."
      patch(output, h("span.bad", ApiClient.explain(error) + caveat))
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
    .map(([title, schema], index) => {
      const json = JSON.stringify({ ...schema as object, $schema: undefined }, null, 2)
      return h("details", { open: index === 0 }, h("summary", `${title} schema`), preOf(json))
    })
  const summary = h(
    "summary",
    h("span.kind", idempotent ? `idempotent ${kind}` : kind),
    h("code", h("b", name), signature.slice(name.length)),
    description !== undefined && h("p.dim", description)
  )
  const form = readOnly ? h("p.dim", "This dashboard is read-only.") : formOf(service, method)
  return h("details.method.card", summary, h("div", form, h("div.schemas", ...schemas)))
}

const buttonOf = ({ listeners, name, workers }: Service): HTMLElement => {
  const listening = count(listeners, "listener")
  const note = workers === 0 ? `${listening} only` : processes(workers) + (listeners === 0 ? "" : `, ${listening}`)
  return h("button", { "value": name, "aria-pressed": String(name === chosen) }, name, h("span.dim", note))
}

const drawList = (): void =>
  patch(byId("services"), !services.length && h("p.empty", "No worker serves anything."), ...services.map(buttonOf))

/** The forms are built anew only when the contract changes, so that a pool's reload keeps what was typed. */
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
    // A worker of ours that was too busy to answer is asked again. Perl's have no version.
    if (methods !== null || version === 0) asked = key
    const json = JSON.stringify([name, methods, readOnly])
    if (json === drawn) return
    drawn = json
    const cards = (methods ?? [UNKNOWN]).map((each) => methodOf(name, each, readOnly))
    byId("methods").replaceChildren(h("h2", name), ...cards)
  } catch (error) {
    patch(note, ApiClient.explain(error))
  }
}

export const start = (refresh: () => void): void =>
  onButton(byId("services"), ({ value }) => {
    if (value === chosen) return
    chosen = value
    asked = drawn = ""
    byId("methods").replaceChildren(h("h2", value), h("p.dim", "Asking a worker…"))
    drawList()
    refresh()
  })
