/** A worker's name as one word, for its log file and its log entries: `./shop/cart.ts` gives `shop-cart`. */
export const logName = (worker: string): string =>
  worker.replace(/\.[cm]?[jt]sx?$|::Worker$/, "").split(/[^\p{L}\p{N}_]+/u).filter(Boolean).join("-").toLowerCase()
    .slice(-60) || "worker"
