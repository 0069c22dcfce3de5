import { expect, it } from "@effect/vitest"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { FLOWERS } from "../../examples/scraper/site.js"
import { ROOT } from "../support/bkpr.js"

it("the scraper reads pages at once over its few connections, streams a crawl, and closes them", async () => {
  const { stderr, stdout } = await promisify(execFile)("npm", ["run", "--silent", "example:scraper"], { cwd: ROOT })
  const [calls, error, crawl] = stdout.split(/^\S.*\n/m).slice(1).map((part) =>
    part.trim().replace(/ +/g, " ").split("\n ")
  )
  const flowers = FLOWERS.map((name) => `/flowers/${name} All about ${name}`)
  expect(calls).toEqual(flowers)
  expect(error).toEqual(["/hornets failed: HTTP 404"])
  expect(crawl.sort()).toEqual(["/ The meadow", "/flowers/ Flowers", ...flowers, "/wasps failed: HTTP 404"])
  expect(stdout).toMatch(/at most [2-4] requests at once/)
  expect(stderr).toContain("Closed the connections")
})
