export { describe } from "../../Worker/Describe.js"
