// Calling a function, and showing its answer and its log lines.

import { path, request } from "../../lib/api.js";
import { h, replace } from "../../lib/dom.js";
import { bytes, count, duration } from "../../lib/format.js";
import { indent, isJson } from "../../lib/json.js";
import { fromBase64, printable, printableLines, shortened } from "../../lib/text.js";
import { button, field, form, input, submitButton, textarea } from "../../ui/form.js";
import { emptyState } from "../../ui/notices.js";
import { badge, card } from "../../ui/page.js";

/** @import { CallReport } from "../../lib/types.js" */
/** @import { Subject } from "./index.js" */

const SHOWN_CHARACTERS = 100_000;
const SHOWN_LINES = 1000;

/** @param {Subject} subject */
export async function callTab({ base, extension }) {
  if (!extension.digest) {
    const explanation = "This extension has no component. It is storage for HTTP and NATS clients.";
    return emptyState("There is nothing to call", explanation);
  }
  const name = input({ required: true });
  const body = textarea("", { class: "value", rows: 8, placeholder: "None" });
  const waiting = () =>
    h("div", { class: "card" }, emptyState("No answer yet", "A call's answer and log lines appear here."));
  const outcome = h("div", { class: "stack", "aria-live": "polite" }, waiting());

  async function submit() {
    const route = base + path`/call/${name.value.trim()}`;
    try {
      const report = await request("POST", route, { query: { text: true }, body: body.value });
      replace(outcome, answerCard(report), logCard(report));
    } catch (error) {
      // The answer of the call before must not pass for this one's.
      replace(outcome, waiting());
      throw error;
    }
  }
  const fields = [
    field("Function", name),
    field("Input", body, "Sent as typed. The call is real, and writes to this install's data."),
  ];
  const caller = card("Call a function", null, form(submit, fields, submitButton("Call")));
  return h("div", { class: "columns even" }, caller, outcome);
}

/** @param {CallReport} report */
function answerCard(report) {
  const { error, milliseconds } = report;
  const took = h("span", { class: "muted" }, duration(milliseconds / 1000));
  const status = h("div", { class: "row" }, took, error ? badge("Failed", "error") : badge("OK", "good"));
  if (!error) return card("Answer", status, output(report));
  const backtrace = error.details.backtrace?.join("\n");
  const trace =
    backtrace && h("details", { class: "backtrace" }, h("summary", {}, "Backtrace"), block(backtrace));
  return card("Answer", status, block(error.message), trace);
}

/** @param {CallReport} report */
function output({ outputText, outputBase64 }) {
  const text = outputText ?? outputBase64 ?? "";
  if (text === "") return h("p", { class: "muted" }, "It is empty.");
  const isWhole = text.length <= SHOWN_CHARACTERS;
  if (outputText && isWhole) return block(isJson(text) ? indent(text) : text, Infinity);

  const blob = new Blob([outputText ?? fromBase64(text)], { type: "application/octet-stream" });
  const note = `${bytes(blob.size)}${outputText ? "" : ", in base64"}${isWhole ? "" : ", cut short"}.`;
  const save = button("Download", () => download(blob));
  return [block(text), h("div", { class: "row spread" }, h("p", { class: "hint" }, note), save)];
}

/** @param {CallReport} report */
function logCard({ logs }) {
  if (logs.length === 0) return card("Log", null, h("p", { class: "muted" }, "It logged nothing."));
  const lines = logs.slice(-SHOWN_LINES).map(({ level, message }) => {
    const tone = level === "error" ? "error" : level === "warn" ? "warning" : "";
    return h("li", {}, badge(level, tone), printable(message));
  });
  const cut = `The last ${count(SHOWN_LINES)} of ${count(logs.length)} lines`;
  const note = logs.length > SHOWN_LINES && h("span", { class: "muted" }, cut);
  return card("Log", note, h("ol", { class: "log", tabindex: 0 }, lines));
}

/** @param {string} text @param {number} [length] */
function block(text, length = SHOWN_CHARACTERS) {
  return h("pre", { tabindex: 0 }, printableLines(shortened(text, length)));
}

/** @param {Blob} blob */
function download(blob) {
  const url = URL.createObjectURL(blob);
  h("a", { href: url, download: "answer" }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
