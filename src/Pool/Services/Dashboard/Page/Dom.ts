/** Builds and updates elements. A string always becomes a text node. */

type Child = Node | string | false | undefined

/** False leaves an attribute out. */
type Attributes = Readonly<Record<string, string | number | boolean>>

type Tags = HTMLElementTagNameMap

/** Takes a tag with its classes, as in `"td.dim"`, and then children and attributes in any order. */
export const h = <K extends keyof Tags>(name: K | `${K}.${string}`, ...parts: Array<Child | Attributes>): Tags[K] => {
  const [tag, ...classes] = name.split(".")
  const element = document.createElement(tag as K)
  element.classList.add(...classes)
  for (const part of parts) {
    if (typeof part === "string" || part instanceof Node) {
      element.append(part)
    } else {
      for (const [key, value] of Object.entries(part || {})) if (value !== false) element.setAttribute(key, `${value}`)
    }
  }
  return element
}

export const byId = <E extends HTMLElement = HTMLElement>(id: string): E => document.getElementById(id) as E

/** Makes an element's children like these, in place, so that focus, selection and scrolling outlast an update. */
export const patch = (parent: Element, ...wanted: ReadonlyArray<Child>): void => {
  const nodes = wanted.flatMap((child) => !child ? [] : [typeof child === "string" ? new Text(child) : child])
  const present = [...parent.childNodes]
  for (const extra of present.slice(nodes.length)) extra.remove()
  nodes.forEach((node, index) => {
    const old = present[index]
    if (old === undefined) return parent.append(node)
    if (old.isEqualNode(node)) return
    if (!(old instanceof Element && node instanceof Element && old.tagName === node.tagName)) {
      return old.replaceWith(node)
    }
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name)
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value)
    patch(old, ...node.childNodes)
  })
}

/** Patched elements keep no listener of their own, so the parent listens, and tells buttons apart by name and value. */
export const onButton = (parent: HTMLElement, listener: (button: HTMLButtonElement) => void): void =>
  parent.addEventListener("click", ({ target }) => {
    const button = (target as Element).closest("button")
    if (button !== null) listener(button)
  })
