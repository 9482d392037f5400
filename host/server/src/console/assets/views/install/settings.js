import { get, path, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { checkJson, compact, indent, objectOf } from "../../lib/json.js";
import { refresh } from "../../lib/router.js";
import { printable, printableLines, shortened } from "../../lib/text.js";
import { openDialog } from "../../ui/dialog.js";
import { button, field, input, textarea } from "../../ui/form.js";
import { emptyState, toast } from "../../ui/notices.js";
import { badge } from "../../ui/page.js";
import { table } from "../../ui/table.js";

/** @import { Page, Setting } from "../../lib/types.js" */
/** @import { Column } from "../../ui/table.js" */
/** @import { Subject } from "./index.js" */

/** @param {Subject} subject */
export async function settingsTab(subject) {
  /** @type {Page<Setting>} */
  const { items } = await get(`${subject.base}/settings`);
  const { settings = {}, allow_undeclared: allowsOthers } = subject.extension.manifest;

  /** @type {Column<Setting>[]} */
  const columns = [
    {
      title: "Setting",
      cell: ({ name }) => [
        h("code", {}, name),
        h("p", { class: "hint" }, printable(settings[name]?.description ?? "")),
      ],
    },
    { title: "Value", cell: ({ valueText }) => h("code", {}, printable(shortened(valueText ?? "", 120))) },
    {
      title: "Source",
      cell: ({ isSet, valueText }) => (isSet ? badge("Set", "good") : badge(valueText ? "Default" : "Unset")),
    },
    {
      title: "Actions",
      class: "controls",
      cell: (setting) => [
        setting.isSet && button("Reset", () => reset(subject, setting), { "aria-label": `Reset ${setting.name}` }),
        button("Edit", () => edit(subject, setting), { "aria-label": `Edit ${setting.name}` }),
      ],
    },
  ];
  const list =
    items.length > 0
      ? table("Settings", columns, items)
      : emptyState("No settings", "The extension's manifest declares none.");
  const intro = h("p", { class: "muted" }, "A setting is JSON, checked against its schema.");
  const add = allowsOthers && button("New setting", () => edit(subject, null));
  return [h("div", { class: "row spread" }, intro, add), h("div", { class: "card flush" }, list)];
}

/** @param {Subject} subject @param {Setting | null} setting */
function edit({ base, extension }, setting) {
  const name = input({ required: true, value: setting?.name });
  const value = textarea(indent(setting?.valueText ?? ""), { required: true, rows: 4 });
  const schema = setting && extension.manifest.settings?.[setting.name]?.schema;
  const schemaText = printableLines(indent(JSON.stringify(schema ?? null)));
  return openDialog(setting ? `Edit ${setting.name}` : "New setting", () => ({
    body: [
      !setting && field("Name", name),
      field("Value", value, 'JSON, such as 30, true or "text" with its quotes.'),
      schema != null && h("details", {}, h("summary", {}, "Schema"), h("pre", {}, schemaText)),
    ],
    action: "Save",
    async submit() {
      const body = objectOf({ value: compact(checkJson("The value", value.value)) });
      await request("PUT", base + path`/settings/${name.value.trim()}`, { body });
      toast(`Saved ${name.value}.`);
      refresh();
    },
  }));
}

/** @param {Subject} subject @param {Setting} setting */
function reset({ base }, { name }) {
  return openDialog(`Reset ${name}?`, () => ({
    body: h("p", {}, "The value that was set will be deleted, and the default will apply."),
    action: "Reset",
    async submit() {
      await request("DELETE", base + path`/settings/${name}`);
      toast(`Reset ${name}.`);
      refresh();
    },
  }));
}
