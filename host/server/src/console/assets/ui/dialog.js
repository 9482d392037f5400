// Modal forms. The browser traps the focus, closes on Escape, and puts the focus back.

import { h, replace, uniqueId } from "../lib/dom.js";
import { button, form, submitButton } from "./form.js";
import { errorNotice } from "./notices.js";

/** @import { Child } from "../lib/dom.js" */

/**
 * @typedef {object} Content
 * @property {Child} body
 * @property {string} [action] The label of the button that submits. Without it, there is none.
 * @property {boolean} [danger]
 * @property {() => Promise<unknown>} [submit] If it throws, the dialog stays and shows why.
 */

/**
 * @param {string} title @param {() => Content | Promise<Content>} load
 * @returns {Promise<boolean>} Whether it was submitted.
 */
export function openDialog(title, load) {
  const id = uniqueId();
  const slot = h("div", {}, h("p", { class: "hint" }, "Loading…"));
  const dialog = h("dialog", { "aria-labelledby": id }, h("h2", { id }, title), slot);
  const dismiss = (/** @type {string} */ label) => button(label, () => dialog.close());
  // Closing would hide the outcome of a request that is on its way.
  dialog.addEventListener("cancel", (event) => {
    if (slot.querySelector("[aria-busy]")) event.preventDefault();
  });

  async function fill() {
    try {
      const { body, action, danger, submit } = await load();
      const finish = async () => {
        await submit?.();
        dialog.close("submitted");
      };
      const confirm = action && submitButton(action, danger ? "destructive" : "primary");
      replace(slot, form(finish, body, [dismiss(action ? "Cancel" : "Close"), confirm]));
    } catch (error) {
      replace(slot, errorNotice(error, fill), h("div", { class: "actions" }, dismiss("Close")));
    }
    /** @type {HTMLElement} */ (slot.querySelector("input, select, textarea, button")).focus();
  }

  document.body.append(dialog);
  dialog.showModal();
  fill();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "submitted");
    });
  });
}

export function closeDialogs() {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
}

export function confirmDiscard() {
  const body = h("p", {}, "What you changed here has not been saved.");
  return openDialog("Discard your changes?", () => ({ body, action: "Discard", danger: true }));
}
