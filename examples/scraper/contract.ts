import { Schema } from "effect"
import { Method, Service } from "effect-beekeeper"

export class PageFailed extends Schema.TaggedError<PageFailed>()("PageFailed", {
  path: Schema.String,
  reason: Schema.String
}) {}

export const Page = Schema.TaggedStruct("Page", {
  path: Schema.String,
  title: Schema.String,
  links: Schema.Array(Schema.String)
})
export type Page = typeof Page.Type

export const Scraper = Service.make("myapp.scraper", {
  scrape: Method.call({
    params: Schema.Struct({ path: Schema.String }),
    result: Page,
    error: PageFailed,
    idempotent: true,
    description: "Reads the title and the links of one page of the site."
  }),
  crawl: Method.stream({
    params: Schema.Struct({ path: Schema.String, maxPages: Schema.Int.pipe(Schema.between(1, 1000)) }),
    item: Schema.Union(Page, PageFailed),
    description: "Follows the links from a page, and sends each page as it is read."
  })
})
