// An install's usage, grants and exposure, and the dialogs that change them.

import { get, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count, parseCount, time } from "../../lib/format.js";
import { href, refresh } from "../../lib/router.js";
import { printable } from "../../lib/text.js";
import { openDialog } from "../../ui/dialog.js";
import { button, checkbox, field, input } from "../../ui/form.js";
import { grantFields, meaning, scheduleLines } from "../../ui/manifest.js";
import { notice, toast } from "../../ui/notices.js";
import { badge, card, facts } from "../../ui/page.js";
import { QUOTA_COLUMNS, quotaBars, quotaFields } from "../../ui/quota.js";
import { table } from "../../ui/table.js";

/** @import { Child } from "../../lib/dom.js" */
/** @import { InstallConfig, Usage, UsageReport } from "../../lib/types.js" */
/** @import { Column } from "../../ui/table.js" */
/** @import { Subject } from "./index.js" */

/** @param {Subject} subject */
export async function summaryTab(subject) {
  const isActive = subject.install.state === "active";
  const report = isActive ? await get(`${subject.base}/usage`) : null;
  const archived = "This install is archived. It takes no calls, and its data is kept.";
  const left = h("div", { class: "stack" }, usageCard(subject, report), aboutCard(subject));
  const right = h("div", { class: "stack" }, grantsCard(subject), networkCard(subject));
  return [!isActive && notice("info", archived), h("div", { class: "columns" }, left, right)];
}

/** @param {Subject} subject @param {UsageReport | null} report */
function usageCard(subject, report) {
  const { install } = subject;
  const rows = Object.entries(report?.namespaces ?? {}).map(([name, usage]) => ({ name, usage }));
  const records = (/** @type {string} */ namespace) => href(["installs", install.id, "records"], { namespace });
  /** @type {Column<{name: string, usage: Usage}>[]} */
  const columns = [
    { title: "Namespace", cell: ({ name }) => h("a", { href: records(name) }, name) },
    ...QUOTA_COLUMNS,
  ];
  const edit = editButton(subject, "limits", (config) => {
    const quota = quotaFields(config.quota);
    const rate = input({ value: config.rateLimit, inputmode: "numeric", placeholder: "None" });
    return {
      body: [quota.element, field("Rate limit", rate, "Store operations a second, on each runner.")],
      read: () => ({ quota: quota.read(), rateLimit: parseCount("The rate limit", rate.value) }),
    };
  });
  const namespaces = rows.length > 0 && table("Namespaces", columns, rows);
  return card("Usage", edit, quotaBars(report?.install ?? install.usage), namespaces);
}

/** @param {Subject} subject */
function aboutCard({ install, extension }) {
  const { description } = extension.manifest;
  const { rateLimit } = install.config;
  const rows = {
    Description: description && printable(description),
    ID: h("code", {}, install.id),
    Installed: time(install.createdAt),
    "Rate limit": rateLimit ? `${count(rateLimit)} operations a second` : "None",
    Schedules: scheduleLines(extension.manifest),
    Component: extension.digest ? h("code", {}, `sha256:${extension.digest}`) : "None",
  };
  return card("About", null, facts(rows));
}

/** @param {Subject} subject */
function grantsCard(subject) {
  const { manifest } = subject.extension;
  const rows = manifest.capabilities.map((name) => {
    const isGranted = subject.install.config.grants.includes(name);
    const what = h("div", {}, h("code", {}, name), h("p", { class: "hint" }, meaning(name, manifest)));
    return h("li", {}, what, isGranted ? badge("Granted", "good") : badge("Withheld"));
  });
  if (rows.length === 0) return card("Grants", null, h("p", { class: "muted" }, "It asks for nothing."));
  const edit = editButton(subject, "grants", (config) => {
    const grants = grantFields("Capabilities to grant", manifest, { granted: config.grants });
    return { body: grants.element, read: () => ({ grants: grants.granted() }) };
  });
  return card("Grants", edit, h("ul", { class: "list" }, rows));
}

/** @param {Subject} subject */
function networkCard(subject) {
  const edit = editButton(subject, "network", (config) => {
    const open = checkbox("Public", config.public, "Serve its wasi:http component without a token.");
    const host = input({ value: config.host, placeholder: "None" });
    const inward = checkbox(
      "Allow private addresses",
      config.allowPrivateNetwork,
      "Let its outbound requests reach this machine and your own network.",
    );
    const hostField = field("Host name", host, "Serve its wasi:http component at the root of this name.");
    return {
      body: [open.element, hostField, inward.element],
      read: () => ({
        public: open.box.checked,
        host: host.value.trim() || null,
        allowPrivateNetwork: inward.box.checked,
      }),
    };
  });
  const { config } = subject.install;
  const rows = {
    "HTTP access": config.public ? badge("Public", "warning") : "With a token",
    "Host name": config.host ?? "None",
    "Private addresses": config.allowPrivateNetwork ? badge("Allowed", "warning") : "Out of reach",
  };
  return card("Network", edit, facts(rows));
}

/**
 * The fields start from the configuration as it is now, which another operator may have changed.
 * @param {Subject} subject @param {string} part
 * @param {(config: InstallConfig) => {body: Child, read: () => Partial<InstallConfig>}} fields
 */
function editButton({ base, title }, part, fields) {
  async function load() {
    const { body, read } = fields((await get(base)).config);
    async function submit() {
      await request("PATCH", base, { json: read() });
      toast(`Saved the ${part}.`);
      refresh();
    }
    return { body, action: "Save", submit };
  }
  return button(`Edit ${part}`, () => openDialog(`Edit the ${part} of ${title}`, load));
}
