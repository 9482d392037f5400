import { createRequire } from "node:module";

const require = createRequire(new URL("../../target/tools/", import.meta.url));
const { configs } = require("@eslint/js");
const globals = require("globals");

export default [
  configs.recommended,
  {
    languageOptions: { globals: { ...globals.browser, ...globals.node } },
    rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" },
  },
];
