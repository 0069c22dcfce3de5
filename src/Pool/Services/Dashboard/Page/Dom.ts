/** Building and updating elements. A string always becomes a text node. */

export type Child = Node | string | false | undefined

type Attributes = Readonly<Record<string, string | number | boolean | undefined>>

const fill = <E extends Element>(element: E, attributes: Attributes, children: ReadonlyArray<Child>): E => {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, String(value))
  }
  element.append(...children.filter((child) => child !== undefined && child !== false))
  return element
}

export const h = <K extends keyof HTMLElementTagNameMap>(
  tag: K,
  attributes: Attributes = {},
  ...children: ReadonlyArray<Child>
): HTMLElementTagNameMap[K] => fill(document.createElement(tag), attributes, children)

export const svg = (tag: string, attributes: Attributes = {}, ...children: ReadonlyArray<Child>): SVGElement =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children)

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
    if (!(old instanceof Element && node instanceof Element) || old.tagName !== node.tagName)
      return old.replaceWith(node)
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name)
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value)
    patch(old, ...node.childNodes)
  })
}

/** Patched elements keep no listener of their own, so a button says what it means in its name and value. */
export const onButton = (parent: HTMLElement, listener: (button: HTMLButtonElement) => void): void =>
  parent.addEventListener("click", ({ target }) => {
    const button = (target as Element).closest("button")
    if (button !== null) listener(button)
  })
