import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { tempDir } from "./basics.js"

/** A fresh authority, a server certificate for localhost and 127.0.0.1, and a client certificate. Needs `openssl`. */
export const certificates = Effect.map(tempDir, (folder) => {
  const openssl = (line: string) => execFileSync("openssl", line.split(" "), { cwd: folder, stdio: "pipe" })
  const newKey = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
  const file = (name: string) => ({ path: join(folder, name), pem: readFileSync(join(folder, name), "utf8") })
  openssl(`req -x509 ${newKey} -keyout ca.key -out ca.crt -subj /CN=test-ca -days 2`)
  writeFileSync(join(folder, "names"), "subjectAltName=DNS:localhost,IP:127.0.0.1")
  const issue = (name: string) => {
    openssl(`req ${newKey} -keyout ${name}.key -out ${name}.csr -subj /CN=${name}`)
    openssl(`x509 -req -in ${name}.csr -CA ca.crt -CAkey ca.key -CAcreateserial -days 2 -extfile names -out ${name}.crt`)
    return { cert: file(`${name}.crt`), key: file(`${name}.key`) }
  }
  return { ca: file("ca.crt"), server: issue("server"), client: issue("client") }
})
