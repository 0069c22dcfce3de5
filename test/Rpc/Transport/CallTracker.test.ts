import { describe, expect, it } from "@effect/vitest"
import { JsonRpc } from "../../../src/index.js"

const reply = (fields) => JSON.stringify({ jsonrpc: "2.0", ...fields })

describe("the client with no transport", () => {
  it("builds calls, notifications and batches with listed, named or no params", () => {
    const core = JsonRpc.makeCore()
    const batch = core.batch([core.call("sum", [1, 2]), core.notification(`a/"b"`, { x: 1 }), core.call("ping")])
    expect(JSON.parse(batch.text)).toStrictEqual([
      { jsonrpc: "2.0", method: "sum", params: [1, 2], id: 1 },
      { jsonrpc: "2.0", method: `a/"b"`, params: { x: 1 } },
      { jsonrpc: "2.0", method: "ping", id: 2 }
    ])
    expect(() => core.batch([batch])).toThrow(/no other batch/)
    expect(() => core.batch([])).toThrow(/one or more/)
    expect(() => core.call("")).toThrow(/needs a name/)
    expect(() => core.call("a", new Date() as never)).toThrow(/an array or an object/)
    expect(core.pending().map(({ method }) => method)).toEqual(["sum", "ping"])
  })

  it("matches responses in any order, once each, and ignores those of cancelled calls", () => {
    const core = JsonRpc.makeCore()
    const [a, b, c, d] = ["a", "b", "c", "d"].map((method) => core.call(method))
    expect([core.cancel(b), core.cancel(b)]).toEqual([true, false])
    const error = { code: 7, message: "No", data: [1] }
    const text = `[${reply({ id: c.id, error })},${reply({ id: b.id, result: 2 })},${
      reply({ id: a.id, result: null })
    }]`
    expect(core.receive(Buffer.from(text))).toMatchObject([
      { _tag: "Failure", call: c, error: { _tag: "ApplicationError", code: 7, data: [1] } },
      { _tag: "Result", call: a, result: null }
    ])
    expect(core.receive(text)).toEqual([])
    expect(core.pending()).toEqual([d])
  })

  it("tells a server's notifications, calls and errors without an id from responses", () => {
    const core = JsonRpc.makeCore()
    const call = core.call("a")
    expect(core.receive(reply({ method: "tick", params: [1] }))).toEqual([{
      _tag: "Notification",
      method: "tick",
      params: [1]
    }])
    expect(core.receive(reply({ method: "ask", id: call.id }))).toEqual([])
    expect(core.receive(reply({ id: null, error: { code: -32700, message: "Parse error" } })))
      .toMatchObject([{ call: undefined, error: { _tag: "ParseError" } }])
    expect(core.pending()).toEqual([call])
  })

  it("takes a response that is already parsed, or in an ArrayBuffer", () => {
    const core = JsonRpc.makeCore()
    const [a, b, c, d, e] = ["a", "b", "c", "d", "e"].map((method) => core.call(method))
    const parsed = (fields) => JSON.parse(reply(fields))
    expect(core.receive(parsed({ id: 1, result: { x: 1 } }))).toEqual([{ _tag: "Result", call: a, result: { x: 1 } }])
    expect(core.receive([parsed({ id: 3, error: { code: 7, message: "No" } }), parsed({ id: 2, result: null })]))
      .toMatchObject([{ call: c, error: { code: 7, message: "No" } }, { call: b, result: null }])
    expect(core.receive(new TextEncoder().encode(reply({ id: 4, result: 4 })).buffer))
      .toMatchObject([{ call: d, result: 4 }])
    const endless = parsed({ id: 5 })
    endless.result = endless
    expect(core.receive(endless)).toMatchObject([{ call: e, error: { _tag: "InvalidResponse" } }])
    for (const other of [undefined, null, 7, []]) {
      expect(core.receive(other)).toMatchObject([{ call: undefined, error: { _tag: "InvalidResponse" } }])
    }
  })

  it("refuses params that JSON cannot hold, with their path", () => {
    const core = JsonRpc.makeCore()
    expect(() => core.call("a", { list: [NaN] })).toThrow("list.0: JSON cannot hold NaN")
    expect(core.pending()).toEqual([])
  })

  it.for([
    ["<html>", false],
    ["[]", false],
    ["7", false],
    [reply({ result: 1 }), false],
    [reply({ id: 99, result: 1 }), false],
    [`{"id":1,"result":1}`, true],
    [reply({ id: 1 }), true],
    [reply({ id: 1, error: "no" }), true],
    [reply({ id: 1, result: 1, error: { code: 1, message: "" } }), true]
  ])("reads %s as an InvalidResponse", ([text, isMatched]) => {
    const core = JsonRpc.makeCore()
    const call = core.call("a")
    expect(core.receive(text as string))
      .toMatchObject([{ _tag: "Failure", call: isMatched ? call : undefined, error: { _tag: "InvalidResponse" } }])
  })
})
