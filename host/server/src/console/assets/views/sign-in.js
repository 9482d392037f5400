import { hasCode, request } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { session } from "../lib/session.js";
import { field, form, input, submitButton } from "../ui/form.js";
import { notice } from "../ui/notices.js";
import { brand } from "./shell.js";

const REFUSED = "That token is wrong, or was revoked.";

/** @param {string} [reason] Why the last session ended. */
export function signInView(reason) {
  const token = input({ type: "password", required: true, autocomplete: "current-password" });
  const hint = ["Make one with ", h("code", {}, "cubbyhole token create --operator"), "."];
  const submit = () => signIn(token.value.trim());
  const panel = h(
    "section",
    { class: "card" },
    h("h1", {}, "Sign in"),
    reason && notice("warning", reason),
    form(submit, field("Operator token", token, hint), submitButton("Sign in")),
  );
  const keeping = h("p", { class: "hint" }, "The token is kept in this tab until you close it.");
  return h("main", { class: "sign-in" }, brand(), panel, keeping);
}

/** @param {string} token */
async function signIn(token) {
  // Other characters cannot go in a header.
  if (!/^[!-~]+$/.test(token)) throw new Error(REFUSED);
  const { scope } = await request("GET", "whoami", { token }).catch((error) => {
    throw hasCode(error, "UNAUTHENTICATED") ? new Error(REFUSED) : error;
  });
  if (scope !== "operator") {
    throw new Error(`That token covers one ${scope}. The console needs an operator's token.`);
  }
  session.begin(token);
}
