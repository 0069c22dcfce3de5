/** The backend topics on which responses come back for a frontend. */

/** Any router may take these, Perl's too. `number` is 1 or 2. */
export const common = (frontendId: string, number: string): string => `res/${frontendId}-${number}`

/** Only our routers read this one, because Perl's would drop the properties that make a response a stream's frame. */
export const frames = (frontendId: string): string => `res/${frontendId}-frames`

export const all = (frontendId: string): Array<string> =>
  [common(frontendId, "1"), common(frontendId, "2"), frames(frontendId)]
