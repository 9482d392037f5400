// Edits one record. Every write is guarded, so it replaces only a version that the operator saw.

import { get, hasCode, request } from "../../lib/api.js";
import { h, replace } from "../../lib/dom.js";
import { bytes, time } from "../../lib/format.js";
import { printable, printableLines } from "../../lib/text.js";
import { FORMS, bestForm, bytesOf } from "../../lib/value-forms.js";
import { openDialog } from "../../ui/dialog.js";
import { button, field, form, input, submitButton } from "../../ui/form.js";
import { notice, toast } from "../../ui/notices.js";
import { facts } from "../../ui/page.js";
import { recordFields } from "./record-fields.js";

/** @import { StoredRecord } from "../../lib/types.js" */

/**
 * @param {object} options
 * @param {string} options.base
 * @param {string} options.namespace
 * @param {StoredRecord | null} options.record Null for a new one.
 * @param {(key: string | null) => void} options.onWrite Null means that the record is gone.
 */
export function recordEditor({ base, namespace, record, onWrite }) {
  const route = `${base}/record`;
  const element = h("div", { class: "stack" });
  const conflict = h("div", { class: "slot" });
  const newKey = input({ required: true });
  /** The version that a write may replace. Null means that there must be none. */
  let seen = record;
  /** @type {ReturnType<typeof recordFields>} */
  let fields;

  const key = () => record?.key ?? newKey.value;
  /** @returns {Record<string, string>} */
  const guard = () => (seen ? { "If-Match": `"${seen.etag}"` } : { "If-None-Match": "*" });

  /** @param {StoredRecord | null} version */
  function show(version) {
    record = seen = version;
    fields = recordFields(version);
    replace(conflict);
    const title = h("h2", { class: version && "key" }, version ? printable(version.key) : "New record");
    const about = h("p", { class: "hint" }, `In ${namespace}`, version && ` · ${describe(version)}`);
    const buttons = [submitButton("Save"), version && button("Delete", remove, { class: "danger" })];
    const body = [!version && field("Key", newKey), ...fields.elements, conflict];
    replace(element, h("div", {}, title, about), form(save, body, buttons));
  }

  /** @param {string} wanted @returns {Promise<StoredRecord | null>} */
  function readCurrent(wanted) {
    return get(route, { namespace, key: wanted, text: true }).catch((error) => {
      if (hasCode(error, "NOT_FOUND")) return null;
      throw error;
    });
  }

  async function save() {
    const query = { namespace, key: key() };
    const body = fields.read();
    replace(conflict);
    try {
      await request("PUT", route, { query, body, headers: guard() });
    } catch (error) {
      if (!hasCode(error, "REVISION_MISMATCH")) throw error;
      return showConflict(await readCurrent(query.key));
    }
    const saved = await readCurrent(query.key);
    toast("Saved the record.");
    if (!element.isConnected) return;
    if (saved) reopen(saved);
    onWrite(saved && query.key);
  }

  /** @param {StoredRecord} version */
  function reopen(version) {
    show(version);
    fields.focus();
  }

  /** @param {StoredRecord | null} current */
  function showConflict(current) {
    const happened = !current
      ? "This record was deleted, or it expired."
      : record
        ? "This record changed after you opened it."
        : "A record with this key exists already.";
    function keepMine() {
      seen = current;
      const effect = current ? `replace revision ${current.revision}` : "create the record again";
      replace(conflict, notice("info", `Saving now will ${effect}.`));
      fields.focus();
    }
    function takeTheirs() {
      if (current) reopen(current);
      onWrite(current && current.key);
    }
    const choices = [button("Discard my edit", takeTheirs), button("Keep my edit", keepMine)];
    const warning = notice(
      "warning",
      h("p", {}, h("strong", {}, happened), " Nothing was written, and your edit is still above."),
      current && storedNow(current),
      h("div", { class: "row" }, choices),
    );
    replace(conflict, warning);
    warning.scrollIntoView({ block: "nearest" });
  }

  async function remove() {
    const query = { namespace, key: key() };
    let outcome = "deleted";
    const what = h("code", {}, printable(query.key));
    const confirmed = await openDialog("Delete this record?", () => ({
      body: h("p", {}, what, ` will be deleted from ${namespace}. This cannot be undone.`),
      action: "Delete",
      danger: true,
      submit: () =>
        request("DELETE", route, { query, headers: guard() }).catch(async (error) => {
          if (hasCode(error, "NOT_FOUND")) return;
          if (!hasCode(error, "REVISION_MISMATCH")) throw error;
          showConflict(await readCurrent(query.key));
          outcome = "conflict";
        }),
    }));
    if (!confirmed || outcome === "conflict") return;
    toast("Deleted the record.");
    onWrite(null);
  }

  newKey.addEventListener("input", () => {
    seen = null;
    replace(conflict);
  });
  show(record);
  return {
    element,
    isDirty: () => fields.isDirty(),
    focus: () => (record ? fields.focus() : newKey.focus()),
  };
}

/** @param {StoredRecord} record */
function describe(record) {
  return `revision ${record.revision} · ${bytes(bytesOf(record).length)} · ${time(record.updatedAt)}`;
}

/** @param {StoredRecord} record */
function storedNow(record) {
  const value = FORMS[bestForm(record)].show(bytesOf(record));
  return [
    h("h3", {}, `Stored now: ${describe(record)}`),
    h("pre", { tabindex: 0 }, printableLines(value)),
    facts({
      Metadata: record.metadataText && h("code", {}, printable(record.metadataText)),
      Expires: record.ttlExpiresAt && time(record.ttlExpiresAt),
    }),
  ];
}
