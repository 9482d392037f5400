// The forms in which a value's bytes can be edited.

import { checkJson, compact, indent, isJson } from "./json.js";
import { escapeActive, fromBase64, toBase64 } from "./text.js";

/** @import { StoredRecord } from "./types.js" */

/**
 * @typedef {object} Form
 * @property {string} label
 * @property {(bytes: Uint8Array) => string} show Throws if the form cannot hold these bytes.
 * @property {(text: string) => Uint8Array} read Throws if the text is not in this form.
 */

/** @satisfies {Record<string, Form>} */
export const FORMS = {
  json: {
    label: "JSON",
    show: (bytes) => indent(checkJson("The value", plainText(bytes))),
    read: (text) => encode(compact(checkJson("The value", text))),
  },
  text: { label: "Text", show: plainText, read: encode },
  escaped: {
    label: "Escaped text",
    show: (bytes) => escapeActive(JSON.stringify(decode(bytes))),
    read(text) {
      const string = isJson(text) ? JSON.parse(text) : null;
      if (typeof string === "string") return encode(string);
      throw new Error('Escaped text is one JSON string, such as "two\\nlines".');
    },
  },
  base64: {
    label: "Base64",
    show: toBase64,
    read(text) {
      try {
        return fromBase64(text);
      } catch {
        throw new Error("The value is not valid base64.");
      }
    },
  },
};

/** @typedef {keyof typeof FORMS} FormName */

/** The most readable form that gives back the same bytes. @param {StoredRecord} record */
export function bestForm({ valueText }) {
  if (valueText === undefined) return "base64";
  if (escapeActive(valueText) !== valueText) return "escaped";
  return isJson(valueText) && compact(valueText) === valueText ? "json" : "text";
}

/** @param {StoredRecord} record */
export function bytesOf({ valueText, valueBase64 = "" }) {
  return valueText === undefined ? fromBase64(valueBase64) : encode(valueText);
}

/** @param {string} text */
function encode(text) {
  if (!text.isWellFormed()) throw new Error("The value holds half of a surrogate pair.");
  return new TextEncoder().encode(text);
}

/** @param {Uint8Array} bytes */
function decode(bytes) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    throw new Error("The value is not UTF-8, so it can only be edited as base64.");
  }
}

/** A text field would change a carriage return, and hide other controls. @param {Uint8Array} bytes */
function plainText(bytes) {
  const text = decode(bytes);
  if (escapeActive(text) === text) return text;
  throw new Error("The value holds control characters. Edit it as escaped text or base64.");
}
