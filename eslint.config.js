import js from "@eslint/js"
import stylistic from "@stylistic/eslint-plugin"
import ts from "typescript-eslint"

// Each folder may import only from those after it.
const folders = ["Cli", "Pool", "Worker", "Rpc", "Bus"]

// A barrel costs every process that loads it seconds and tens of megabytes.
const barrels = ["effect", "@effect/platform", "@effect/platform-node", "@effect/cli"]
  .map((name) => ({ name, message: "Import the module by its path." }))

// The command line may name MQTT's defaults and its remedies.
const driverOnly = { regex: "/Bus/(Mqtt|Broker)/", message: "Reach the broker through Bus/Driver.ts." }
const brokerLibraries = { regex: "^(mqtt|mqtt-packet|@nats-io/.*)$", message: driverOnly.message }

const layering = folders.map((folder, index) => ({
  files: [`src/${folder}/**`],
  rules: {
    "no-restricted-imports": ["error", {
      paths: barrels,
      patterns: [{
        regex: `^(\\.\\./)+(${[...folders.slice(0, index).map((above) => `${above}/`), "index\\.js", "browser\\.js"].join("|")})`,
        message: `Imports point downward only: ${folders.join(" > ")}.`
      }, ...["Pool", "Worker", "Rpc"].includes(folder) ? [driverOnly, brokerLibraries] : []]
    }]
  }
}))

export default ts.config(
  { ignores: ["bench/**/*.js", "**/dist", "**/node_modules"] },
  js.configs.recommended,
  ts.configs.recommended,
  stylistic.configs.customize({ quotes: "double", commaDangle: "never", braceStyle: "1tbs", arrowParens: true }),
  {
    languageOptions: { globals: { console: "readonly", process: "readonly", URL: "readonly" } },
    rules: {
      "eqeqeq": "error",
      "require-yield": "off",
      "@stylistic/indent": "off",
      "@stylistic/indent-binary-ops": "off",
      "@stylistic/multiline-ternary": "off",
      "@stylistic/operator-linebreak": "off",
      "@stylistic/generator-star-spacing": ["error", { before: false, after: true }],
      "@stylistic/max-len": ["error", { code: 120, ignoreStrings: true, ignoreTemplateLiterals: true, ignoreRegExpLiterals: true }],
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }]
    }
  },
  {
    files: ["src/**"],
    rules: {
      "@typescript-eslint/consistent-type-imports": ["error", { disallowTypeAnnotations: false }],
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/explicit-module-boundary-types": "error"
    }
  },
  layering
)
