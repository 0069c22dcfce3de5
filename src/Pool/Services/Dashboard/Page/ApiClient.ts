/** Sends the page's requests to its server, with the token. That is kept for this tab only, and in no cookie. */

const KEY = "bkpr-token"

/** The server's longest wait is a call's 30 s. */
const TIMEOUTS = { GET: 16_000, POST: 40_000 }

/** An error that the server answered with, as opposed to a failure to reach it. */
export class ApiError extends Error {
  constructor(readonly status: number, message: string) {
    super(message)
  }
}

const stored = <A>(use: (storage: Storage) => A): A | undefined => {
  try {
    return use(sessionStorage)
  } catch {
    // Where storage is blocked, the token lasts until the page is reloaded.
    return undefined
  }
}

let token = stored((storage) => storage.getItem(KEY)) ?? undefined

export const hasToken = (): boolean => token !== undefined

export const setToken = (value: string | undefined): void => {
  token = value
  stored((storage) => value === undefined ? storage.removeItem(KEY) : storage.setItem(KEY, value))
}

const request = async <A>(method: "GET" | "POST", path: string, body: string | null): Promise<A> => {
  if (!/^[!-~]+$/.test(token ?? "")) throw new ApiError(401, "No token has such characters")
  const response = await fetch(`api/${path}`, {
    method,
    body,
    headers: { "authorization": `Bearer ${token}`, "content-type": "application/json" },
    signal: AbortSignal.timeout(TIMEOUTS[method])
  })
  // A status above 500 comes from a proxy, and not from the dashboard.
  if (response.status > 500) throw new Error(response.statusText)
  if (!response.ok) throw new ApiError(response.status, (await response.text()).trim().slice(0, 500))
  return await response.json() as A
}

export const get = <A>(route: string, query: Record<string, string>): Promise<A> =>
  request("GET", `${route}?${new URLSearchParams(query)}`, null)

export const post = <A>(route: string, body: object): Promise<A> => request("POST", route, JSON.stringify(body))

export const explain = (error: unknown): string =>
  error instanceof ApiError ? error.message : "The dashboard's server does not answer."
