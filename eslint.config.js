import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["web/assets/players/", "dist/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "prefer-const": "error",
      "no-restricted-properties": ["error", { property: "innerHTML", message: "Text from users must stay text." }],
    },
  },
];
