import js from "@eslint/js";

export default [
  { ignores: [".installed/"] },
  js.configs.recommended,
  { languageOptions: { globals: { Buffer: "readonly", console: "readonly", process: "readonly" } } },
];
