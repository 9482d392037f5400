// Upload, review, install. Nothing is stored before the operator has seen what it asks for.

import { request } from "../lib/api.js";
import { h, replace } from "../lib/dom.js";
import { bytes } from "../lib/format.js";
import { href, navigate } from "../lib/router.js";
import { printable, readText, toBase64 } from "../lib/text.js";
import { form, submitButton } from "../ui/form.js";
import { declarations, grantFields } from "../ui/manifest.js";
import { errorNotice, notice, toast } from "../ui/notices.js";
import { card, chips, facts, pageHeader } from "../ui/page.js";
import { destinationFields } from "./new-install.js";

/** @import { Inspection, Manifest } from "../lib/types.js" */

/** @typedef {{component?: File, manifest?: File}} Files */
/** @typedef {{body: BodyInit, headers: Record<string, string>}} Upload */

export function uploadView() {
  /** @type {Files} */
  let files = {};
  let latest = 0;
  const picker = h("input", { type: "file", multiple: true, accept: ".wasm,.toml" });
  const chosen = h("p", { class: "muted" }, "A .wasm file, its cubbyhole.toml, or both.");
  const title = h("strong", {}, "Drop a component here, or choose a file");
  const zone = h("label", { class: "drop" }, title, chosen, picker);
  const outcome = h("div", { class: "stack" });

  /** @param {File[]} added */
  async function take(added) {
    if (added.length === 0) return;
    const turn = ++latest;
    const manifest = added.find(({ name }) => /\.toml$/i.test(name));
    const component = added.find((file) => file !== manifest);
    // A manifest joins the component before it. A component starts afresh.
    files = { component: component ?? files.component, manifest };
    const names = [files.component, files.manifest].flatMap((file) => (file ? [file.name] : []));
    replace(chosen, printable(names.join(" and ")));
    replace(outcome, h("p", { class: "muted", role: "status" }, "Checking and compiling…"));
    const review = await inspect(files).catch(errorNotice);
    if (turn === latest) replace(outcome, review);
  }

  picker.addEventListener("change", () => {
    take([...(picker.files ?? [])]);
    // So that choosing the same file, built again, is a change too.
    picker.value = "";
  });
  zone.addEventListener("dragover", (event) => event.preventDefault());
  zone.addEventListener("drop", (event) => {
    event.preventDefault();
    take([...(event.dataTransfer?.files ?? [])]);
  });

  const above = h("a", { href: href(["extensions"]) }, "Extensions");
  const header = pageHeader({ above, title: "Upload a component" });
  return h("div", { class: "stack narrow" }, header, zone, outcome);
}

/** @param {Files} files */
async function inspect(files) {
  const upload = await pack(files);
  /** @type {Inspection} */
  const found = await request("POST", "inspect", upload);
  if (found.manifest) return review(found, found.manifest, upload);
  const advice = ["Add its cubbyhole.toml above, or build it with ", h("code", {}, "cubbyhole build"), "."];
  return notice("warning", h("p", {}, h("strong", {}, "This component holds no manifest. "), advice));
}

/** Reads the files once, so that what is added is what was reviewed.
 * @param {Files} files @returns {Promise<Upload>} */
async function pack({ component, manifest }) {
  const code = component && new Uint8Array(await component.arrayBuffer());
  if (code && !manifest) return { body: new Blob([code]), headers: { "Content-Type": "application/wasm" } };
  const json = { manifest: manifest && (await readText(manifest)), componentBase64: code && toBase64(code) };
  return { body: new Blob([JSON.stringify(json)]), headers: { "Content-Type": "application/json" } };
}

/** @param {Inspection} found @param {Manifest} manifest @param {Upload} upload */
async function review(found, manifest, upload) {
  const destination = await destinationFields();
  const grants = grantFields("Capabilities to grant", manifest);
  const addOnly = submitButton("Add without installing", "");
  addOnly.formNoValidate = true;

  /** @param {HTMLElement | null} submitter */
  async function submit(submitter) {
    const extension = await request("POST", "extensions", upload);
    if (submitter !== addOnly) return destination.install(extension, grants.denied());
    toast(`Added ${extension.name} ${extension.version}.`);
    navigate(["extensions"]);
  }

  const summary = facts({
    Description: manifest.description && printable(manifest.description),
    Component: found.size > 0 ? bytes(found.size) : "None: it is storage for HTTP and NATS clients.",
    Exports: found.size > 0 && chips(found.exports),
    ...declarations(manifest),
  });
  const buttons = [submitButton("Add and install"), addOnly];
  const choices = form(submit, [grants.element, destination.element], buttons);
  return card(`${found.name} ${found.version}`, null, summary, choices);
}
