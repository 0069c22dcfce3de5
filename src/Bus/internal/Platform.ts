/** For the few places where code that also runs in a browser can do better in Node. */

export const IS_NODE: boolean = globalThis.process?.versions?.node !== undefined
