export * as Gateway from "./Pool/Services/Gateway/Gateway.js"
