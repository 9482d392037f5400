// Shows users' text without obeying it, and moves between text and bytes.

import { h } from "./dom.js";

/** What would hide, break a line, or turn the text around. */
const ACTIVE = /([\p{Cc}\p{Bidi_Control}\u200b\u2028\u2029\ufeff]+)/u;
/** @type {Record<string, string>} */
const SHORT_ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };
/** Later escapes are not marked, so that hostile text cannot flood the page with elements. */
const MARKED_RUNS = 200;

/** Text on one line, with each active character as a marked escape. @param {string} text */
export function printable(text) {
  return marked(text, "");
}

/** The same, with line breaks and tabs left as they are. @param {string} text */
export function printableLines(text) {
  return marked(text, "\n\t");
}

/** The text of `printableLines`, with no marks. @param {string} text */
export function escapeActive(text) {
  return text.replace(new RegExp(ACTIVE, "gu"), (run) => escaped(run, "\n\t"));
}

/** @param {string} text @param {number} length */
export function shortened(text, length) {
  return text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text;
}

/** @param {Uint8Array} bytes */
export function toBase64(bytes) {
  const chunks = [];
  for (let start = 0; start < bytes.length; start += 0x2000) {
    chunks.push(String.fromCharCode(...bytes.subarray(start, start + 0x2000)));
  }
  return btoa(chunks.join(""));
}

/** @param {string} text */
export function fromBase64(text) {
  return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
}

/** The text of a file in UTF-8 or UTF-16. @param {File} file */
export async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const [first, second] = bytes;
  let encoding = "utf-8";
  if (first === 0xff || second === 0) encoding = "utf-16le";
  if (first === 0xfe || first === 0) encoding = "utf-16be";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`${file.name} is not text. Save it as UTF-8.`);
  }
}

/** @param {string} text @param {string} kept */
function marked(text, kept) {
  const element = h("span");
  let marks = 0;
  text.split(ACTIVE).forEach((run, index) => {
    const shown = index % 2 === 0 ? run : escaped(run, kept);
    const isMarked = shown !== run && marks++ < MARKED_RUNS;
    element.append(isMarked ? h("span", { class: "escape" }, shown) : shown);
  });
  element.normalize();
  return element;
}

/** @param {string} run @param {string} kept */
function escaped(run, kept) {
  const escape = (/** @type {string} */ character) =>
    SHORT_ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return Array.from(run, (each) => (kept.includes(each) ? each : escape(each))).join("");
}
