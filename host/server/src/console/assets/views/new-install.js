// Installing an extension for a tenant.

import { everyItem, get, hasCode, path, request } from "../lib/api.js";
import { h, replace, uniqueId } from "../lib/dom.js";
import { href, navigate } from "../lib/router.js";
import { openDialog } from "../ui/dialog.js";
import { checkbox, field, input, select } from "../ui/form.js";
import { declarations, grantFields } from "../ui/manifest.js";
import { emptyState, toast } from "../ui/notices.js";
import { facts } from "../ui/page.js";

/** @import { Extension, Install, Page, Tenant } from "../lib/types.js" */

/** The versions of every extension, newest first. */
export async function catalog() {
  /** @type {Map<string, Extension[]>} */
  const versions = new Map();
  for await (const added of everyItem("extensions")) {
    versions.set(added.name, [added, ...(versions.get(added.name) ?? [])]);
  }
  return versions;
}

/** The fields that say where an install goes. @param {string} [tenantName] */
export async function destinationFields(tenantName) {
  /** @type {Page<Tenant>} */
  const { items } = await get("tenants", { limit: 1000 });
  const options = items.map(({ name }) => h("option", { value: name }));
  const known = h("datalist", { id: uniqueId() }, options);
  const value = tenantName ?? (items.length === 1 ? items[0].name : "");
  const tenant = input({ required: true, list: known.id, value });
  const name = input({ placeholder: "The extension's name" });
  // A mistyped name must not make a tenant unasked.
  const create = checkbox("Create the tenant", items.length === 0);
  create.element.hidden = items.length > 0;
  tenant.addEventListener("input", () => {
    const typed = tenant.value.trim();
    create.element.hidden = items.some((each) => each.name.startsWith(typed) || each.id === typed);
  });

  /** Finds the tenant, or creates it if asked to. @returns {Promise<Tenant>} */
  async function resolve() {
    const typed = tenant.value.trim();
    try {
      return await get(path`tenants/${typed}`);
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND")) throw error;
      if (create.box.checked && !create.element.hidden) {
        return request("POST", "tenants", { json: { name: typed } });
      }
      create.element.hidden = false;
      const message = `There is no tenant \`${typed}\`. To add it, tick “Create the tenant”.`;
      throw new Error(message, { cause: error });
    }
  }

  /** Installs, and goes to the install. @param {Extension} extension @param {string[]} deny */
  async function install({ name: extension, version }, deny) {
    const { id } = await resolve();
    const json = { tenant: id, extension, version, name: name.value.trim() || null, deny };
    /** @type {Install} */
    const made = await request("POST", "installs", { json });
    toast(`Installed ${made.tenant}/${made.name}.`);
    navigate(["installs", made.id]);
  }

  const pair = h("div", { class: "pair" }, field("Tenant", tenant), field("Install name", name));
  return { element: h("div", { class: "stack" }, pair, known, create.element), install };
}

/** @param {{tenant?: string, extension?: string}} chosen */
export function newInstall(chosen) {
  return openDialog("New install", async () => {
    const [all, destination] = await Promise.all([catalog(), destinationFields(chosen.tenant)]);
    if (all.size === 0) {
      const upload = h("a", { class: "button primary", href: href(["upload"]) }, "Upload a component");
      return { body: emptyState("No extensions yet", "There is nothing to install.", upload) };
    }
    const names = select([...all.keys()].map((name) => [name, name]), chosen.extension ?? "");
    const versions = select([], "");
    const review = h("div", { class: "stack" });
    const versionsOfName = () => all.get(names.value) ?? [];
    const extension = () => versionsOfName()[versions.selectedIndex];
    /** @type {ReturnType<typeof grantFields>} */
    let grants;

    function showVersions() {
      replace(versions, versionsOfName().map(({ version }) => h("option", {}, version)));
      showReview();
    }
    function showReview() {
      const { manifest } = extension();
      grants = grantFields("Capabilities to grant", manifest);
      replace(review, facts(declarations(manifest)), grants.element);
    }
    names.addEventListener("change", showVersions);
    versions.addEventListener("change", showReview);
    showVersions();

    const what = h("div", { class: "pair" }, field("Extension", names), field("Version", versions));
    return {
      body: [what, review, destination.element],
      action: "Install",
      submit: () => destination.install(extension(), grants.denied()),
    };
  });
}
