/// <reference lib="dom" />
// The client with promises, for a page that does not use Effect. examples/websocket has the Effect one.
import * as Redacted from "effect/Redacted"
import { Bus, PromiseClient, RpcError } from "effect-beekeeper/browser"
import { Chat, NobodyThere } from "./contract.js"

declare const FRONTENDS: Array<string>

const $ = <E extends HTMLElement>(selector: string) => document.querySelector<E>(selector)!
const [nameInput, textInput] = [$<HTMLInputElement>("#name"), $<HTMLInputElement>("#text")]

/** Strings become text nodes, so nothing that a user writes is ever read as markup. */
const element = (tag: string, className: string, ...children: Array<Node | string>) => {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...children)
  return made
}

const avatar = (name: string) => {
  const made = element("span", "avatar", name[0]!.toUpperCase())
  made.style.setProperty("--hue", `${[...name].reduce((sum, letter) => sum * 31 + letter.charCodeAt(0), 7) % 360}`)
  return made
}

const post = (item: HTMLElement) => {
  const messages = $("#messages")
  messages.append(item)
  if (messages.children.length > 500) messages.firstChild!.remove()
  messages.scrollTop = messages.scrollHeight
}

let me: string | undefined
let recipient: string | undefined

const writeTo = (name: string | undefined) => {
  recipient = name
  $("#recipient").hidden = name === undefined
  $("#recipient").textContent = `To ${name} ✕`
  textInput.placeholder = name === undefined ? "Message everyone" : "Private message"
  textInput.focus()
}

const enter = (name: string | undefined, notice = "") => {
  me = name
  $("#login").hidden = name !== undefined
  $("#room").hidden = name === undefined
  $("#notice").textContent = notice
  $("#messages").replaceChildren()
  writeTo(undefined)
}

const report = (error: unknown) => {
  const text = error instanceof NobodyThere ? `${error.who} is not here` : (error as Error).message
  if (error instanceof RpcError.NotLoggedIn) enter(undefined, $("#notice").textContent || "Your session has ended.")
  else if (me === undefined) $("#notice").textContent = text
  else post(element("li", "event error", text))
}

const on = (target: HTMLElement, type: "click" | "submit", action: () => unknown) => {
  target.addEventListener(type, (event) => {
    event.preventDefault()
    Promise.resolve().then(action).catch(report)
  })
  return target
}

const main = async () => {
  const login = { url: FRONTENDS, username: "frontend", password: Redacted.make("public") }
  const bus = await PromiseClient.connect(Bus.layer(login))
  const chat = await bus.client(Chat)

  const action = (label: string, name: string, run: () => unknown) =>
    Object.assign(on(element("button", "quiet", label), "click", run), { ariaLabel: `${label} ${name}` })

  let latest = 0
  const listPeople = async () => {
    if (me === undefined) return
    const turn = ++latest
    const names = await chat.people().catch(report)
    if (names === undefined || turn !== latest) return
    $("#people").replaceChildren(...names.map((name) => {
      const actions = name === me
        ? [element("small", "", "you")]
        : [action("Whisper", name, () => writeTo(name)), action("Kick", name, () => chat.kick({ name }))]
      return element("li", "", avatar(name), element("b", "", name), ...actions)
    }))
  }

  await chat.said.listen(({ from, text, to }) => {
    const heading = element("small", "", to === undefined ? from : `${from} → ${to} · private`)
    const kind = `message${from === me ? " mine" : ""}${to === undefined ? "" : " private"}`
    post(element("li", kind, avatar(from), element("div", "", heading, element("p", "", text))))
  })
  await chat.joined.listen(({ name }) => {
    if (name !== me) post(element("li", "event", `${name} joined`))
    void listPeople()
  })
  await chat.left.listen(({ kickedBy, name }) => {
    if (name === me && kickedBy !== undefined) return enter(undefined, `You were kicked out by ${kickedBy}.`)
    if (name === recipient) textInput.placeholder = `${name} has left`
    post(element("li", "event", kickedBy === undefined ? `${name} left` : `${name} was kicked out by ${kickedBy}`))
    void listPeople()
  })
  await bus.watch((isOnline) => {
    Object.assign($("#status"), {
      textContent: isOnline ? "Connected" : "Reconnecting…",
      className: isOnline ? "online" : ""
    })
    if (isOnline) void listPeople()
  })
  setInterval(listPeople, 30_000)

  on($("#login"), "submit", async () => {
    const name = nameInput.value
    await chat.login({ name })
    enter(name)
    await listPeople()
  })
  on($("#compose"), "submit", async () => {
    const text = textInput.value
    textInput.value = ""
    await chat.say({ text, to: recipient }).catch((error) => {
      textInput.value ||= text
      throw error
    })
  })
  on($("#recipient"), "click", () => writeTo(undefined))
  on($("#logout"), "click", () => chat.logout().then(() => enter(undefined)))
  $<HTMLButtonElement>("#login button").disabled = false
}

main().catch(report)
