// Browsing records: a page of keys on one side, and the open record on the other.

import { get, hasCode } from "../../lib/api.js";
import { h, replace } from "../../lib/dom.js";
import { bytes, plural } from "../../lib/format.js";
import { href, protectDraft, rememberAddress } from "../../lib/router.js";
import { printable, shortened } from "../../lib/text.js";
import { bytesOf } from "../../lib/value-forms.js";
import { confirmDiscard } from "../../ui/dialog.js";
import { button, field, input, select } from "../../ui/form.js";
import { namespacesOf } from "../../ui/manifest.js";
import { emptyState, errorNotice } from "../../ui/notices.js";
import { pagedTable } from "../../ui/table.js";
import { recordEditor } from "./record-editor.js";

/** @import { Route } from "../../lib/router.js" */
/** @import { StoredRecord, UsageReport } from "../../lib/types.js" */
/** @import { Subject } from "./index.js" */

const PAGE_RECORDS = 100;
const TYPING_PAUSE_MS = 150;

/** @param {Subject} subject @param {Route} route */
export async function recordsTab({ install, extension, base }, { query, signal }) {
  /** @type {UsageReport} */
  const usage = await get(`${base}/usage`);
  const names = [...new Set([...namespacesOf(extension.manifest), ...Object.keys(usage.namespaces)])];
  const keysIn = (/** @type {string} */ name) => usage.namespaces[name]?.used.keys ?? 0;
  const label = (/** @type {string} */ name) => `${name} (${plural(keysIn(name), "key")})`;
  const namespace = select(
    names.map((name) => [name, label(name)]),
    query.get("namespace") ?? names.find(keysIn) ?? "",
  );
  const prefix = input({ type: "search", value: query.get("prefix"), placeholder: "Any key" });
  const order = select([["", "Ascending"], ["descending", "Descending"]], query.get("order") ?? "");

  const side = h("section", { class: "card editor", "aria-label": "Record" });
  /** @type {{namespace: string, key: string} | null} */
  let opened = null;
  /** @type {ReturnType<typeof recordEditor> | null} */
  let editor = null;
  let latest = 0;

  const records = pagedTable({
    label: "Records",
    columns: [
      { title: "Key", class: "key", cell: keyButton },
      { title: "Value", class: "preview", cell: preview },
    ],
    load: (cursor) =>
      get(`${base}/records`, {
        namespace: namespace.value,
        prefix: prefix.value,
        reverse: order.value === "descending",
        includeValues: true,
        text: true,
        limit: PAGE_RECORDS,
        cursor,
      }),
    empty: () =>
      prefix.value
        ? emptyState("No key starts with that", "A prefix matches from the start, and case counts.")
        : emptyState("This namespace is empty", "Records appear here once the extension stores some."),
  });

  /** @param {StoredRecord} record */
  function keyButton({ key }) {
    const at = { namespace: namespace.value, key };
    const isOpen = opened?.key === key && opened.namespace === at.namespace;
    const choose = async () => (await mayLeave()) && open(at, true);
    const shown = printable(key);
    // The column cuts a long key short.
    const title = shown.textContent;
    return button(shown, choose, { class: "link", title, value: key, "aria-current": isOpen && "true" });
  }

  function remember() {
    const key = opened?.namespace === namespace.value ? opened.key : null;
    const state = { namespace: namespace.value, prefix: prefix.value, order: order.value, key };
    if (!signal.aborted) rememberAddress(href(["installs", install.id, "records"], state));
    for (const row of records.element.querySelectorAll("button.link")) {
      row.ariaCurrent = row.getAttribute("value") === key ? "true" : null;
    }
  }

  async function mayLeave() {
    return !editor?.isDirty() || confirmDiscard();
  }

  /** @param {string} name @param {StoredRecord | null} record Null for a new one. */
  function edit(name, record) {
    latest++;
    opened = record && { namespace: name, key: record.key };
    editor = recordEditor({
      base,
      namespace: name,
      record,
      onWrite(key) {
        if (key === null) close();
        else opened = { namespace: name, key };
        remember();
        records.reload();
        recount();
      },
    });
    replace(side, editor.element);
    remember();
    return editor;
  }

  /** @param {{namespace: string, key: string}} at @param {boolean} takeFocus */
  async function open(at, takeFocus) {
    const turn = ++latest;
    try {
      const record = await get(`${base}/record`, { ...at, text: true });
      if (turn !== latest) return;
      const { focus } = edit(at.namespace, record);
      if (takeFocus) focus();
    } catch (error) {
      if (turn !== latest) return;
      const gone = emptyState("This record is gone", "It was deleted, or it expired.");
      close(hasCode(error, "NOT_FOUND") ? gone : errorNotice(error, () => open(at, true)));
      remember();
    }
  }

  function close(message = emptyState("No record is open", "Choose a key to see and edit its value.")) {
    opened = editor = null;
    replace(side, message);
  }

  async function recount() {
    // The list reports a server that has gone away, and the counts can stay as they were.
    Object.assign(usage, await get(`${base}/usage`).catch(() => usage));
    for (const option of namespace.options) option.text = label(option.value);
  }

  function search() {
    remember();
    records.first();
  }
  let pause = 0;
  prefix.addEventListener("input", () => {
    clearTimeout(pause);
    pause = window.setTimeout(search, TYPING_PAUSE_MS);
  });
  namespace.addEventListener("change", search);
  order.addEventListener("change", search);
  records.element.addEventListener("click", ({ target }) => {
    const row = target instanceof Element && target.closest("td.preview")?.parentElement;
    if (row) row.querySelector("button")?.click();
  });
  side.addEventListener("keydown", (event) => {
    const row = records.element.querySelector("[aria-current]");
    if (event.key === "Escape") (row instanceof HTMLElement ? row : prefix).focus();
  });

  close();
  const key = query.get("key");
  await Promise.all([records.first(), key && open({ namespace: namespace.value, key }, false)]);
  if (!signal.aborted) protectDraft(() => editor?.isDirty() ?? false);

  const toolbar = h(
    "div",
    { class: "toolbar" },
    field("Namespace", namespace),
    field("Prefix", prefix),
    field("Order", order),
    button("Refresh", () => Promise.all([records.reload(), recount()])),
    button("New record", async () => (await mayLeave()) && edit(namespace.value, null).focus()),
  );
  return [toolbar, h("div", { class: "columns records" }, records.element, side)];
}

/** @param {StoredRecord} record */
function preview(record) {
  if (record.valueText) return printable(shortened(record.valueText, 100));
  return h("em", {}, record.valueBase64 ? `binary, ${bytes(bytesOf(record).length)}` : "empty");
}
