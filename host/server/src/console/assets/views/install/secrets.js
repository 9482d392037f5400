// Secrets go in and never come out: the API has no route that reads one.

import { get, path, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { refresh } from "../../lib/router.js";
import { toBase64 } from "../../lib/text.js";
import { openDialog } from "../../ui/dialog.js";
import { button, field, input } from "../../ui/form.js";
import { emptyState, notice, toast } from "../../ui/notices.js";
import { table } from "../../ui/table.js";

/** @import { Page } from "../../lib/types.js" */
/** @import { Column } from "../../ui/table.js" */
/** @import { Subject } from "./index.js" */

/** @param {Subject} subject */
export async function secretsTab({ base, install }) {
  /** @type {Page<{name: string}>} */
  const { items } = await get(`${base}/secrets`);
  const names = items.map(({ name }) => name);

  /** @type {Column<string>[]} */
  const columns = [
    { title: "Secret", cell: (name) => h("code", {}, name) },
    { title: "Value", class: "muted", cell: () => "Sealed" },
    {
      title: "Actions",
      class: "controls",
      cell: (name) => [
        button("Replace", () => set(base, names, name), { "aria-label": `Replace ${name}` }),
        button("Delete", () => remove(base, name), { "aria-label": `Delete ${name}`, class: "danger" }),
      ],
    },
  ];
  const list =
    names.length > 0
      ? table("Secrets", columns, names)
      : emptyState("No secrets", "Add an API key or a password for the extension to use.");
  const intro = h("p", { class: "muted" }, "Secrets are write-only. Only the extension can read one.");
  const unreadable = "This install is not granted “secrets”, so it cannot read them.";
  return [
    h("div", { class: "row spread" }, intro, button("New secret", () => set(base, names))),
    !install.config.grants.includes("secrets") && notice("info", unreadable),
    h("div", { class: "card flush" }, list),
  ];
}

/** @param {string} base @param {string[]} taken @param {string} [replaced] */
function set(base, taken, replaced) {
  const name = input({ required: true, value: replaced });
  // `new-password` keeps the browser from filling in the operator's token.
  const text = input({ type: "password", autocomplete: "new-password" });
  const file = h("input", { type: "file" });
  let hasLostLines = false;
  text.addEventListener("paste", (event) => {
    hasLostLines = /[\r\n]/.test(event.clipboardData?.getData("text").trim() ?? "");
  });
  text.addEventListener("input", () => (hasLostLines &&= text.value !== ""));

  async function read() {
    const chosen = file.files?.[0];
    if (Boolean(chosen) === Boolean(text.value)) throw new Error("Give either a value or a file.");
    if (chosen) return { valueBase64: toBase64(new Uint8Array(await chosen.arrayBuffer())) };
    if (hasLostLines) throw new Error("The field drops line breaks. Give this secret as a file.");
    return { valueText: text.value };
  }

  return openDialog(replaced ? `Replace ${replaced}` : "New secret", () => ({
    body: [
      replaced ? h("p", {}, "The value that it has now will be lost.") : field("Name", name),
      field("Value", text),
      field("Or a file", file, "For a key with several lines, or bytes that are not text."),
    ],
    action: "Save",
    async submit() {
      const named = name.value.trim();
      if (!replaced && taken.includes(named)) {
        throw new Error(`There is a secret \`${named}\` already. Use its Replace button.`);
      }
      await request("PUT", base + path`/secrets/${named}`, { json: await read() });
      toast(`Saved ${named}.`);
      refresh();
    },
  }));
}

/** @param {string} base @param {string} name */
function remove(base, name) {
  return openDialog(`Delete ${name}?`, () => ({
    body: h("p", {}, "The extension will no longer find this secret. This cannot be undone."),
    action: "Delete",
    danger: true,
    async submit() {
      await request("DELETE", base + path`/secrets/${name}`);
      toast(`Deleted ${name}.`);
      refresh();
    },
  }));
}
