/** Why the broker ends a connection. The text is sent to the client and logged, so it holds none of the client's. */
export class DisconnectError extends Error {
  constructor(readonly reasonCode: number, message: string) {
    super(message)
  }
}
