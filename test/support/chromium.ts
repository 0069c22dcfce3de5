import { Effect } from "effect"
import { chromium as playwright, type Page } from "playwright-core"
import { findTool } from "./tools.js"

/** Leads to loopback, and is not a secure context as 127.0.0.1 is. No other name resolves. */
export const INSECURE_HOST = "page.test"

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  `--host-resolver-rules=MAP ${INSECURE_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`
]

/** The Chromium on PATH, headless, until the scope ends. `errors` collects what its pages throw and log as errors. */
export const chromium = Effect.map(
  Effect.acquireRelease(
    Effect.promise(() => playwright.launch({ executablePath: findTool("chromium")!, args: FLAGS })),
    (browser) => Effect.promise(() => browser.close())
  ),
  (browser) => {
    const errors: Array<string> = []
    /** Each page is another user's. `before` runs in it ahead of its own scripts. */
    const open = async (url: string, before?: () => void): Promise<Page> => {
      const page = await browser.newPage({ viewport: { width: 1000, height: 720 } })
      page.setDefaultTimeout(45_000)
      page.on("pageerror", (error) => errors.push(error.message))
      page.on("console", (message) => message.type() === "error" && errors.push(message.text()))
      if (before !== undefined) await page.addInitScript(before)
      await page.goto(url)
      return page
    }
    return { open, errors }
  }
)

/** Saves a picture where SCREENSHOTS names a folder. */
export const screenshot = async (page: Page, name: string) => {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` })
}
