import { lacks, TOOLS } from "./tools.js"

export default () => {
  const missing = TOOLS.filter((name) => lacks(name)).join(", ")
  if (missing === "") return
  if (process.env.CI) throw new Error(`CI skips no test, and these are not installed: ${missing}`)
  return () => console.warn(`Skipped the tests that need these programs, which are not installed: ${missing}`)
}
