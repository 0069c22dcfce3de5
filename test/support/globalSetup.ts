import { lacks, TOOLS } from "./tools.js"

export default () => {
  // Each of the many processes would read that file as it starts, and the tests bring their own certificates.
  delete process.env.NODE_EXTRA_CA_CERTS
  const missing = TOOLS.filter((name) => lacks(name)).join(", ")
  if (missing === "") return
  if (process.env.CI) throw new Error(`CI skips no test, and these are not installed: ${missing}`)
  return () => console.warn(`Skipped the tests that need these programs, which are not installed: ${missing}`)
}
