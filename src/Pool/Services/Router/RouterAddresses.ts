/** The backend addresses at which responses come back for a frontend. */
import * as Address from "../../../Bus/Address.js"

/** Any router may take these, Perl's too. `number` is 1 or 2. */
export const common = (frontendId: string, number: string): Address.Address =>
  Address.make("response", [`${frontendId}-${number}`])

/** Only our routers read this one, because Perl's would drop the properties that make a response a stream's frame. */
export const frames = (frontendId: string): Address.Address =>
  Address.make("response", [`${frontendId}-frames`])

export const all = (frontendId: string): Array<Address.Address> =>
  [common(frontendId, "1"), common(frontendId, "2"), frames(frontendId)]

/** The value of the property `addr`, by which a response finds its remote caller. */
export const ofCaller = (callerId: string, frontendId: string): string =>
  `${Address.inbox(callerId).text}@${frontendId}`
