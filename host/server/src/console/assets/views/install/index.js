// An install's page: its header, and one of its tabs.

import { get, path } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { href, refresh } from "../../lib/router.js";
import { button } from "../../ui/form.js";
import { emptyState, errorNotice } from "../../ui/notices.js";
import { pageHeader, tabs } from "../../ui/page.js";
import { stateBadge } from "../installs.js";
import { removeInstall } from "../removal.js";
import { archive, restore } from "./archive.js";
import { callTab } from "./call.js";
import { recordsTab } from "./records.js";
import { secretsTab } from "./secrets.js";
import { settingsTab } from "./settings.js";
import { summaryTab } from "./summary.js";
import { upgrade } from "./upgrade.js";

/** @import { Child } from "../../lib/dom.js" */
/** @import { Route } from "../../lib/router.js" */
/** @import { Extension, Install } from "../../lib/types.js" */

/**
 * @typedef {object} Subject
 * @property {Install} install
 * @property {Extension} extension The version that it runs.
 * @property {string} title Its `tenant/name`.
 * @property {string} base Its route in the API.
 */

/** @type {{name: string, text: string, view: (subject: Subject, route: Route) => Promise<Child>}[]} */
const TABS = [
  { name: "summary", text: "Summary", view: summaryTab },
  { name: "records", text: "Records", view: recordsTab },
  { name: "settings", text: "Settings", view: settingsTab },
  { name: "secrets", text: "Secrets", view: secretsTab },
  { name: "call", text: "Call", view: callTab },
];

/** @param {Route} route @param {string} id @param {string} [tabName] */
export async function installView(route, id, tabName) {
  /** @type {Install} */
  const install = await get(path`installs/${id}`);
  const extension = await get(path`extensions/${install.extension}`, { version: install.version });
  const title = `${install.tenant}/${install.name}`;
  const subject = { install, extension, title, base: path`installs/${install.id}` };

  const tab = TABS.find(({ name }) => name === tabName) ?? TABS[0];
  const links = TABS.map(({ name, text }) => {
    return { text, href: href(["installs", install.id, name]), current: name === tab.name };
  });
  const body =
    install.state === "archived" && tab !== TABS[0]
      ? emptyState("This install is archived", "Its data is kept. Restore it to reach the data again.")
      : await tab.view(subject, route).catch((error) => errorNotice(error, refresh));
  return [header(subject), tabs("Install", links), body];
}

/** @param {Subject} subject */
function header(subject) {
  const { install, title } = subject;
  return pageHeader({
    above: [
      h("a", { href: href(["tenants"]) }, "Tenants"),
      " / ",
      h("a", { href: href(["tenants", install.tenant]) }, install.tenant),
    ],
    title,
    beside: stateBadge(install),
    below: `${install.extension} ${install.version}`,
    actions: [
      button("Upgrade", () => upgrade(subject)),
      install.state === "active"
        ? button("Archive", () => archive(subject))
        : button("Restore", () => restore(subject), { class: "primary" }),
      button("Remove", () => removeInstall(install), { class: "danger" }),
    ],
  });
}
