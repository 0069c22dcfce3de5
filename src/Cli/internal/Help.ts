/** Compact help, from the declarations of the commands. That of @effect/cli takes five lines a flag. */
import * as HelpDoc from "@effect/cli/HelpDoc"
import { stripVTControlCharacters } from "node:util"

export const plain = (doc: HelpDoc.HelpDoc): string =>
  stripVTControlCharacters(HelpDoc.toAnsiText(doc)).trim().replace(/\s*\n\s*/g, " ")

const blocks = (doc: HelpDoc.HelpDoc): ReadonlyArray<HelpDoc.HelpDoc> =>
  doc._tag === "Sequence" ? [...blocks(doc.left), ...blocks(doc.right)] : [doc]

const BOILERPLATE = /^(A user-defined piece of text\.|A true or false value\.|An? (integer|floating point number)\.|This setting is optional\.)\s*/

const prose = (doc: HelpDoc.HelpDoc): string =>
  blocks(doc).filter(HelpDoc.isParagraph).map((block) => plain(block).replace(BOILERPLATE, "")).filter(Boolean).join(" ")

const table = (rows: ReadonlyArray<readonly [string, string]>): string => {
  const width = Math.max(...rows.map(([name]) => name.length))
  return rows.map(([name, text]) => `  ${name.padEnd(width)}  ${text}`).join("\n")
}

export const overview = (commands: ReadonlyArray<{ readonly name: string, readonly help: HelpDoc.HelpDoc }>): string =>
  [
    "Usage: bkpr COMMAND [FLAGS]",
    "Runs and inspects pools of workers. Flags go before or after the command.",
    table(commands.map(({ help, name }) => [name, prose(help)])),
    table([
      ["bkpr COMMAND --help", "The flags of a command."],
      ["bkpr --version", "The version."],
      ["bkpr --completions bash|fish|zsh", "A completion script for the shell."]
    ])
  ].join("\n\n")

export const command = (name: string, help: HelpDoc.HelpDoc): string => {
  const rows = blocks(help).filter(HelpDoc.isDescriptionList).flatMap(({ definitions }) =>
    definitions.map(([span, doc]) => [plain(HelpDoc.p(span)).replace(/[()]/g, ""), prose(doc)] as const))
  const words = rows.map(([label]) => label).filter((label) => !label.startsWith("-"))
  return [["Usage: bkpr", name, "[FLAGS]", ...words].join(" "), prose(help), table(rows)].join("\n\n")
}
