import { get, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { amount } from "../../lib/format.js";
import { refresh } from "../../lib/router.js";
import { openDialog } from "../../ui/dialog.js";
import { toast } from "../../ui/notices.js";

/** @import { Subject } from "./index.js" */

/** @param {Subject} subject */
export function archive(subject) {
  return changeState(subject, "Archive", (held) => [
    "Its calls will be refused, and so will all access to its data.",
    `Nothing is deleted: it keeps ${held}, and you can restore it at any time.`,
  ]);
}

/** @param {Subject} subject */
export function restore(subject) {
  return changeState(subject, "Restore", (held) => [
    `It will take calls again, with the grants it had and its ${held}.`,
  ]);
}

/**
 * @param {Subject} subject @param {"Archive" | "Restore"} verb
 * @param {(held: string) => string[]} explain
 */
function changeState({ base, title }, verb, explain) {
  return openDialog(`${verb} ${title}?`, async () => ({
    body: explain(amount((await get(base)).usage.used)).map((text) => h("p", {}, text)),
    action: verb,
    async submit() {
      await request("POST", `${base}/${verb.toLowerCase()}`);
      toast(`${verb}d ${title}.`);
      refresh();
    },
  }));
}
