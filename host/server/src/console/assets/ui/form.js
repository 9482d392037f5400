// Labelled controls, and forms that show why they failed.

import { h, replace, uniqueId } from "../lib/dom.js";
import { clearToast, errorNotice } from "./notices.js";

/** @import { Attributes, Child } from "../lib/dom.js" */

const VERBATIM = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

/** @param {Attributes} [attributes] */
export function input(attributes) {
  return h("input", { type: "text", ...VERBATIM, ...attributes });
}

/** @param {string} text @param {Attributes} [attributes] */
export function textarea(text, attributes) {
  const element = h("textarea", { ...VERBATIM, ...attributes });
  element.value = text;
  return element;
}

/** @param {[value: string, label: string][]} options @param {string} chosen */
export function select(options, chosen) {
  const option = (/** @type {[string, string]} */ [value, label]) =>
    h("option", { value, selected: value === chosen }, label);
  return h("select", {}, options.map(option));
}

/** @param {Child} label @param {HTMLElement} control @param {Child} [hint] */
export function field(label, control, hint) {
  control.id = uniqueId();
  const caption = h("label", { for: control.id }, label);
  return h("div", { class: "field" }, caption, control, describe(control, hint));
}

/** @param {Child} label @param {boolean} checked @param {Child} [hint] */
export function checkbox(label, checked, hint) {
  const box = h("input", { type: "checkbox", id: uniqueId(), checked });
  const caption = h("label", { for: box.id }, label);
  return { box, element: h("div", { class: "check" }, box, caption, describe(box, hint)) };
}

/** @param {Child} label @param {() => unknown} onclick @param {Attributes} [attributes] */
export function button(label, onclick, attributes) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** @param {string} label @param {string} [style] */
export function submitButton(label, style = "primary") {
  return h("button", { type: "submit", class: style }, label);
}

/**
 * A form that runs one submission at a time, and shows its failure above the buttons.
 * @param {(submitter: HTMLElement | null) => Promise<unknown>} submit
 * @param {Child} fields @param {Child} buttons
 */
export function form(submit, fields, buttons) {
  const failure = h("div", { class: "slot" });
  const element = h("form", {}, fields, failure, h("div", { class: "actions" }, buttons));
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    // Disabling the button instead would throw the keyboard's focus away.
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    replace(failure);
    clearToast();
    try {
      await submit(event.submitter);
    } catch (error) {
      replace(failure, errorNotice(error));
      failure.scrollIntoView({ block: "nearest" });
    } finally {
      element.ariaBusy = null;
    }
  });
  element.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    /** @type {HTMLElement | null} */ (element.querySelector("[type=submit]"))?.click();
  });
  return element;
}

/** @param {HTMLElement} control @param {Child} hint */
function describe(control, hint) {
  if (!hint) return null;
  const id = uniqueId();
  control.setAttribute("aria-describedby", id);
  return h("p", { class: "hint", id }, hint);
}
