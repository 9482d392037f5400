import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href } from "../lib/router.js";
import { button } from "../ui/form.js";
import { emptyState } from "../ui/notices.js";
import { badge, chips, pageHeader } from "../ui/page.js";
import { QUOTA_COLUMNS } from "../ui/quota.js";
import { pagedTable } from "../ui/table.js";
import { newInstall } from "./new-install.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { Install } from "../lib/types.js" */
/** @import { Column } from "../ui/table.js" */

/** @type {Column<Install>[]} */
const COLUMNS = [
  {
    title: "Install",
    cell: ({ id, tenant, name }) => h("a", { href: href(["installs", id]) }, `${tenant}/${name}`),
  },
  {
    title: "Extension",
    cell: ({ extension, version }) => [extension, " ", h("span", { class: "muted" }, version)],
  },
  { title: "State", cell: stateBadge },
  { title: "Grants", class: "wide", cell: ({ config }) => chips(config.grants) },
  ...QUOTA_COLUMNS,
];

/** @param {Install} install */
export function stateBadge({ state }) {
  return state === "active" ? badge("Active", "good") : badge("Archived", "warning");
}

/** @param {{tenant?: string, limit?: number}} query @param {() => Child} empty */
export function installsTable(query, empty) {
  const load = (/** @type {string | null} */ cursor) => get("installs", { limit: 50, ...query, cursor });
  return pagedTable({ label: "Installs", columns: COLUMNS, load, empty });
}

export async function installsView() {
  const explanation = "An install is one extension for one tenant, with storage of its own.";
  const installs = installsTable({}, () => emptyState("No installs yet", explanation));
  await installs.first();
  const actions = button("New install", () => newInstall({}), { class: "primary" });
  return [pageHeader({ title: "Installs", actions }), installs.element];
}
