// Numbers and times, for reading and from typing.

/** @import { Amount } from "./types.js" */

const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const whole = new Intl.NumberFormat("en");
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export const count = whole.format;
export const shortCount = short.format;

/** @param {number} number @param {string} noun */
export function plural(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} size */
export function bytes(size) {
  const power = BYTE_UNITS.findLastIndex((_, index) => size >= 1024 ** index);
  if (power <= 0) return `${size} B`;
  return `${rough.format(size / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/** @param {Amount} used */
export function amount(used) {
  return `${plural(used.keys, "key")} (${bytes(used.bytes)})`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return `${rough.format(seconds * 1000)} ms`;
  if (seconds < 60) return `${rough.format(seconds)} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/** @param {string} timestamp */
export function time(timestamp) {
  return moment.format(new Date(timestamp));
}

/** A size that `parseBytes` reads back to the byte. @param {number} size */
export function exactBytes(size) {
  const power = BYTE_UNITS.findLastIndex((_, index) => size > 0 && size % 1024 ** index === 0);
  return power <= 0 ? String(size) : `${size / 1024 ** power} ${BYTE_UNITS[power]}`;
}

/** A whole number, or null for an empty field. @param {string} label @param {string} text */
export function parseCount(label, text) {
  if (text.trim() === "") return null;
  if (!/^(\d+|\d{1,3}(,\d{3})+)$/.test(text.trim())) {
    throw new Error(`${label} must be a whole number.`);
  }
  return exact(label, Number(text.replaceAll(",", "")));
}

/** A size such as `1.5 GiB`, or null for an empty field. @param {string} label @param {string} text */
export function parseBytes(label, text) {
  if (text.trim() === "") return null;
  const [, number, unit] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/i.exec(text.trim()) ?? [];
  const power = BYTE_UNITS.findIndex((known) => known.toLowerCase() === (unit || "b").toLowerCase());
  if (!number || power < 0) {
    throw new Error(`${label} must be a size in ${BYTE_UNITS.join(", ")}, such as 512 MiB.`);
  }
  return exact(label, Math.round(Number(number) * 1024 ** power));
}

/** @param {string} label @param {number} number */
function exact(label, number) {
  if (Number.isSafeInteger(number)) return number;
  throw new Error(`${label} can be at most ${count(Number.MAX_SAFE_INTEGER)} here.`);
}
