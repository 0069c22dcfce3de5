import { jsonSchema } from "@json-schema-tools/meta-schema"
import { openrpcDocument } from "@open-rpc/meta-schema"
import Ajv from "ajv"

/** Both meta-schemas come from their packages, so nothing is fetched. */
const ajv = new Ajv({ strict: false, validateSchema: false, validateFormats: false, meta: false })
// The one refers to the other both with and without a last slash.
for (const end of ["", "/"]) ajv.addSchema({ ...jsonSchema, $id: `https://meta.json-schema.tools${end}` })
const validate = ajv.compile(openrpcDocument)

/** What the OpenRPC meta-schema has against a document. */
export const faultsOf = (document: unknown) => validate(document) ? [] : validate.errors

export const accepts = ({ components }, schema: object, value: unknown) =>
  ajv.validate({ ...schema, components }, value)
