// The fields of a record. What the operator does not touch is written back exactly as it was read.

import { h, replace } from "../../lib/dom.js";
import { parseCount, time } from "../../lib/format.js";
import { checkJson, objectOf } from "../../lib/json.js";
import { toBase64 } from "../../lib/text.js";
import { FORMS, bestForm, bytesOf } from "../../lib/value-forms.js";
import { field, input, select, textarea } from "../../ui/form.js";
import { errorNotice } from "../../ui/notices.js";

/** @import { StoredRecord } from "../../lib/types.js" */
/** @import { FormName } from "../../lib/value-forms.js" */

/** @param {StoredRecord | null} record */
export function recordFields(record) {
  const value = valueField(record);
  const metadata = textarea(record?.metadataText ?? "", { rows: 1, placeholder: "None" });
  const shownMetadata = metadata.value;
  const expiry = expiryFields(record?.ttlExpiresAt ?? null);

  function readMetadata() {
    if (metadata.value === shownMetadata) return record?.metadataText ?? null;
    return metadata.value.trim() ? checkJson("The metadata", metadata.value.trim()) : null;
  }

  return {
    elements: [value.element, field("Metadata", metadata), expiry.element],
    focus: value.focus,
    isDirty: () => value.isDirty() || metadata.value !== shownMetadata || expiry.isDirty(),
    /** The body of a write. */
    read() {
      const valueBase64 = JSON.stringify(toBase64(value.read()));
      return objectOf({ valueBase64, metadata: readMetadata(), ...expiry.read() });
    },
  };
}

/** @param {StoredRecord | null} record */
function valueField(record) {
  /** @type {FormName} */
  let form = record ? bestForm(record) : "json";
  const stored = record ? bytesOf(record) : new Uint8Array();
  /** The bytes that the field was last filled from. */
  let filled = stored;
  const area = textarea(record ? FORMS[form].show(stored) : "", { class: "value", rows: 8 });
  let shown = area.value;
  const read = () => (record && area.value === shown ? filled : FORMS[form].read(area.value));

  const picker = select(Object.entries(FORMS).map(([name, { label }]) => [name, label]), form);
  picker.ariaLabel = "Edit as";
  picker.className = "quiet corner";
  const refusal = h("div", { class: "slot" });
  picker.addEventListener("change", () => {
    const wanted = /** @type {FormName} */ (picker.value);
    replace(refusal);
    try {
      // An empty field suits every form.
      if (area.value !== "") convert(wanted);
      form = wanted;
    } catch (error) {
      picker.value = form;
      replace(refusal, errorNotice(error));
    }
  });

  /** @param {FormName} wanted */
  function convert(wanted) {
    // What was typed as JSON and is none can still be kept as text.
    const isTypedText = form === "json" && wanted === "text" && area.value !== shown;
    const bytes = isTypedText ? FORMS.text.read(area.value) : read();
    area.value = FORMS[wanted].show(bytes);
    [filled, shown] = [bytes, area.value];
  }

  const element = field("Value", area);
  area.before(picker);
  element.append(refusal);
  return {
    element,
    read,
    isDirty: () => area.value !== shown || toBase64(filled) !== toBase64(stored),
    focus() {
      area.setSelectionRange(0, 0);
      area.focus();
    },
  };
}

/** @param {string | null} expiresAt */
function expiryFields(expiresAt) {
  /** @type {[string, string][]} */
  const choices = [
    ["never", "Never"],
    ["after", "After a time"],
  ];
  if (expiresAt) choices.unshift(["keep", time(expiresAt)]);
  const choice = select(choices, choices[0][0]);
  const seconds = input({ inputmode: "numeric" });
  const secondsField = field("Seconds from now", seconds);
  secondsField.hidden = true;
  choice.addEventListener("change", () => (secondsField.hidden = choice.value !== "after"));
  return {
    element: h("div", { class: "pair" }, field("Expires", choice), secondsField),
    isDirty: () => choice.selectedIndex !== 0,
    /** @returns {Record<string, string>} */
    read() {
      if (choice.value === "keep") return { keepTtl: "true" };
      if (choice.value === "never") return {};
      const ttl = parseCount("The time to expiry", seconds.value);
      if (ttl === null) throw new Error("Give the seconds until the record expires.");
      return { ttlSeconds: String(ttl) };
    },
  };
}
