// Removals that cannot be undone. Each counts afresh what will go, and wants its name typed.

import { everyItem, get, path, request } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { amount, count, plural } from "../lib/format.js";
import { navigate, refresh } from "../lib/router.js";
import { openDialog } from "../ui/dialog.js";
import { field, input } from "../ui/form.js";
import { toast } from "../ui/notices.js";
import { catalog } from "./new-install.js";

/** @import { Amount, Install, Removal, Tenant, UsageReport } from "../lib/types.js" */

const NAMED_INSTALLS = 5;

/** @param {Install} install */
export function removeInstall({ id, tenant, name }) {
  const route = path`installs/${id}`;
  async function losses() {
    /** @type {Install} */
    const { usage, state } = await get(route);
    const parts = state === "active" ? await contents(route) : [];
    return [...parts, allData(usage.used), "The install's tokens"];
  }
  const after = () => navigate(["tenants", tenant]);
  return confirmRemoval({ verb: "Remove", name: `${tenant}/${name}`, route, losses, after });
}

/** @param {Tenant} tenant */
export function deleteTenant({ id, name }) {
  const losses = async () => [...(await installLosses({ tenant: id })), "The tenant and its tokens"];
  const after = () => navigate(["tenants"]);
  return confirmRemoval({ verb: "Delete", name, route: path`tenants/${id}`, losses, after });
}

/** @param {string} name */
export function removeExtension(name) {
  async function losses() {
    const versions = (await catalog()).get(name) ?? [];
    const installs = await installLosses({ extension: name });
    return [`${plural(versions.length, "version")} of the extension`, ...installs];
  }
  const route = path`extensions/${name}`;
  return confirmRemoval({ verb: "Remove", name, route, losses, after: refresh });
}

/** @param {string} route */
async function contents(route) {
  /** @type {[UsageReport, {items: unknown[]}]} */
  const [usage, secrets] = await Promise.all([get(`${route}/usage`), get(`${route}/secrets`)]);
  const records = Object.entries(usage.namespaces)
    .filter(([, { used }]) => used.keys > 0)
    .map(([name, { used }]) => `${plural(used.keys, "record")} in “${name}”`);
  return secrets.items.length > 0 ? [...records, plural(secrets.items.length, "secret")] : records;
}

/** @param {Amount} held */
function allData(held) {
  return `In all, ${amount(held)} of records, objects, settings and secrets`;
}

/** @param {{tenant?: string, extension?: string}} filter */
async function installLosses(filter) {
  const held = { keys: 0, bytes: 0 };
  const names = [];
  for await (const { tenant, name, usage } of everyItem("installs", filter)) {
    names.push(`${tenant}/${name}`);
    held.keys += usage.used.keys;
    held.bytes += usage.used.bytes;
  }
  if (names.length === 0) return [];
  const unnamed = names.length - NAMED_INSTALLS;
  const more = unnamed > 0 ? ` and ${count(unnamed)} more` : "";
  return [
    `${plural(names.length, "install")}: ${names.slice(0, NAMED_INSTALLS).join(", ")}${more}`,
    allData(held),
    "Every token of those installs",
  ];
}

/**
 * @param {object} removal
 * @param {"Remove" | "Delete"} removal.verb
 * @param {string} removal.name
 * @param {string} removal.route
 * @param {() => Promise<string[]>} removal.losses
 * @param {() => void} removal.after
 */
function confirmRemoval({ verb, name, route, losses, after }) {
  const typed = input({ required: true });
  async function submit() {
    if (typed.value.trim() !== name) throw new Error(`Type \`${name}\` to confirm.`);
    /** @type {Removal} */
    const { freed, finished } = await request("DELETE", route);
    const rest = finished ? "" : " The sweeper will delete the remaining rows.";
    toast(`${verb}d ${name}, which held ${amount(freed)}.${rest}`);
    after();
  }
  return openDialog(`${verb} ${name}?`, async () => {
    const items = (await losses()).map((loss) => h("li", {}, loss));
    const body = [
      h("p", {}, "This cannot be undone. These will be deleted:"),
      h("ul", { class: "losses" }, items),
      field(["Type ", h("code", {}, name), " to confirm"], typed),
    ];
    return { body, action: `${verb} for good`, danger: true, submit };
  });
}
