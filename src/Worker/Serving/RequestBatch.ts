/** The requests of one message, and their answers so far. A single request is handled as a batch of one. */
import { MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { type Answer, failure, print } from "./ErrorResponse.js"

export type Member = RpcMessage.Request | RpcMessage.Malformed

export class RequestBatch {
  /** The request, where the message is no JSON-RPC batch. */
  readonly single: RpcMessage.Request | undefined
  private readonly members: ReadonlyArray<Member>
  private readonly responses: Array<string> = []
  private answered: number = 0
  private size: number = 0

  constructor(readonly parsed: RpcMessage.Request | Array<Member>) {
    this.single = Array.isArray(parsed) ? undefined : parsed
    this.members = Array.isArray(parsed) ? parsed : [parsed]
  }

  /** The first request that has no answer. Malformed ones before it are answered here. */
  next(): RpcMessage.Request | undefined {
    let member
    while ((member = this.members[this.answered]) instanceof RpcMessage.Malformed) this.record(failure(member.error))
    return member
  }

  get unanswered(): ReadonlyArray<RpcMessage.Request> {
    return this.members.slice(this.answered).flatMap((member) => member instanceof RpcMessage.Malformed ? [] : member)
  }

  /** Answers `next`. Results past the size limit are not kept: a thousand large ones could exhaust the process. */
  record(answer: Answer): void {
    const { id } = this.members[this.answered++]!
    if (id === undefined) return
    const response = print(id, answer)
    if (this.single || (this.size += response.length) <= MAX_MESSAGE_SIZE) return void this.responses.push(response)
    const data = `the batch's results are over ${MAX_MESSAGE_SIZE} bytes`
    this.responses.push(print(id, failure(new RpcError.MessageTooLarge({ data }))))
  }

  /** The response, with `rest` for each request that has no answer. Undefined where no request expects one. */
  print(rest?: Answer): string | undefined {
    while (rest !== undefined && this.next() !== undefined) this.record(rest)
    return this.single || this.responses.length === 0 ? this.responses[0] : `[${this.responses.join(",")}]`
  }
}
