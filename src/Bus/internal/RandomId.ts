/** Makes random ids. */

const ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

/** From a secure source, because on a frontend bus the client id is the session's secret. */
export const randomId = (): string =>
  Array.from(crypto.getRandomValues(new Uint32Array(22)), (value) => ALPHABET[value % ALPHABET.length]).join("")
