// What an extension asks for, in words that the operator can decide on.

import { h } from "../lib/dom.js";
import { printable } from "../lib/text.js";
import { checkbox } from "./form.js";
import { chips } from "./page.js";

/** @import { Manifest } from "../lib/types.js" */

/** @type {Record<string, string>} */
const MEANINGS = {
  storage: "Read and write its own records.",
  settings: "Read its settings.",
  "settings.write": "Change its settings.",
  secrets: "Read its secrets.",
  "secrets.write": "Change its secrets.",
  objects: "Keep and query its own typed objects.",
  jobs: "Run its own functions later and on its schedules, with nobody calling. Withholding it pauses them.",
};

/** @param {Manifest} manifest */
export function namespacesOf(manifest) {
  return manifest.namespaces ? Object.keys(manifest.namespaces) : ["default"];
}

/** @param {Manifest} manifest */
export function hostsOf(manifest) {
  return manifest.http?.allowed_hosts ?? [];
}

/** @param {string} capability @param {Manifest} manifest */
export function meaning(capability, manifest) {
  if (capability !== "http") return MEANINGS[capability];
  return `Send requests, and any data it can read, to ${hostsOf(manifest).join(", ")}.`;
}

/** A line for each function that it declares. @param {Manifest} manifest */
function functionLines(manifest) {
  return Object.entries(manifest.functions ?? {}).map(([name, { description, atomic, internal }]) => {
    const kind = `${(atomic ?? manifest.atomic) ? "atomic" : "not atomic"}${internal ? ", internal" : ""}`;
    const purpose = description && [": ", printable(description)];
    return h("div", {}, h("code", {}, printable(name)), ` ${kind}`, purpose);
  });
}

/** A line for each function that has a schedule, if any has. @param {Manifest} manifest */
export function scheduleLines(manifest) {
  const code = (/** @type {string} */ text) => h("code", {}, printable(text));
  const lines = Object.entries(manifest.functions ?? {}).flatMap(([name, { schedule, time_zone }]) =>
    schedule ? [h("div", {}, code(name), " at ", code(schedule), " ", printable(time_zone ?? "UTC"))] : [],
  );
  return lines.length > 0 && lines;
}

/** Rows for `facts`. @param {Manifest} manifest */
export function declarations(manifest) {
  const some = (/** @type {string[]} */ names) => names.length > 0 && chips(names);
  return {
    Calls: manifest.atomic && "Each is one transaction, unless its function says otherwise.",
    Functions: manifest.functions && functionLines(manifest),
    Schedules: scheduleLines(manifest),
    Namespaces: manifest.capabilities.includes("storage") && chips(namespacesOf(manifest)),
    "Object types": some(Object.keys(manifest.objects ?? {})),
    Settings: some(Object.keys(manifest.settings ?? {})),
    "Outbound hosts": some(hostsOf(manifest)),
    Undeclared: manifest.allow_undeclared && "It may use other namespaces and settings too.",
    Instances: manifest.warm && "Kept warm between an install's calls.",
  };
}

/**
 * A box to tick for each capability.
 * @param {string} legend @param {Manifest} manifest
 * @param {{offered?: string[], granted?: string[]}} [choice] Each is all of them by default.
 */
export function grantFields(legend, manifest, choice = {}) {
  const { offered = manifest.capabilities, granted = offered } = choice;
  const boxes = offered.map((name) =>
    checkbox(h("code", {}, name), granted.includes(name), meaning(name, manifest)),
  );
  const none = offered.length === 0 && h("p", { class: "muted" }, "None.");
  const elements = boxes.map(({ element }) => element);
  return {
    element: h("fieldset", {}, h("legend", {}, legend), elements, none),
    granted: () => offered.filter((_, index) => boxes[index].box.checked),
    denied: () => offered.filter((_, index) => !boxes[index].box.checked),
  };
}
