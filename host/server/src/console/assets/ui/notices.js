// What the console says: errors, warnings, empty states and passing confirmations.

import { h } from "../lib/dom.js";
import { printableLines } from "../lib/text.js";

/** @import { Child } from "../lib/dom.js" */

const TOAST_SECONDS = 5;

/** @param {"error" | "warning" | "info"} tone @param {...Child} children */
export function notice(tone, ...children) {
  return h("div", { class: `notice ${tone}`, role: tone === "info" ? null : "alert" }, ...children);
}

/** @param {unknown} error @param {() => void} [retry] */
export function errorNotice(error, retry) {
  const again = retry && h("button", { type: "button", onclick: retry }, "Try again");
  return notice("error", h("p", {}, sentence(error)), again);
}

/** An error's message, with a capital, and with what the server put in backticks as code.
 * @param {unknown} error */
export function sentence(error) {
  const message = error instanceof Error ? error.message : String(error);
  const parts = message.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1));
  return parts.split(/`([^`]*)`/).map((part, index) => {
    return index % 2 === 0 ? printableLines(part) : h("code", {}, printableLines(part));
  });
}

/** @param {string} title @param {Child} explanation @param {Child} [action] */
export function emptyState(title, explanation, action) {
  const heading = h("p", { class: "empty-title" }, title);
  return h("div", { class: "empty" }, heading, h("p", {}, explanation), action);
}

/** The last success must not pass for the outcome of what is tried next. */
export function clearToast() {
  document.getElementById("toasts")?.replaceChildren();
}

/** Says that something was done. @param {string} text */
export function toast(text) {
  const element = h("div", { class: "toast" }, text);
  document.getElementById("toasts")?.replaceChildren(element);
  setTimeout(() => element.remove(), TOAST_SECONDS * 1000);
}
