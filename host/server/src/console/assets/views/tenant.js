import { get, path, request } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href, refresh } from "../lib/router.js";
import { openDialog } from "../ui/dialog.js";
import { button } from "../ui/form.js";
import { emptyState, toast } from "../ui/notices.js";
import { card, pageHeader } from "../ui/page.js";
import { quotaBars, quotaFields } from "../ui/quota.js";
import { installsTable } from "./installs.js";
import { newInstall } from "./new-install.js";
import { deleteTenant } from "./removal.js";

/** @import { Tenant } from "../lib/types.js" */

/** @param {string} nameOrId */
export async function tenantView(nameOrId) {
  /** @type {Tenant} */
  const tenant = await get(path`tenants/${nameOrId}`);
  const installs = installsTable({ tenant: tenant.id }, () =>
    emptyState("No installs yet", "Each install of an extension gets storage of its own."),
  );
  await installs.first();
  const header = pageHeader({
    above: h("a", { href: href(["tenants"]) }, "Tenants"),
    title: tenant.name,
    below: h("code", {}, tenant.id),
    actions: [
      button("Delete", () => deleteTenant(tenant), { class: "danger" }),
      button("New install", () => newInstall({ tenant: tenant.name }), { class: "primary" }),
    ],
  });
  const edit = button("Edit quota", () => editQuota(tenant));
  return [header, card("Quota", edit, quotaBars(tenant.usage)), installs.element];
}

/** @param {Tenant} tenant */
function editQuota(tenant) {
  const quota = quotaFields(tenant.quota);
  const explanation = "It covers all the tenant's installs. Lowering it deletes nothing.";
  return openDialog(`Quota of ${tenant.name}`, () => ({
    body: [h("p", {}, explanation), quota.element],
    action: "Save",
    async submit() {
      await request("PUT", path`tenants/${tenant.id}/quota`, { json: quota.read() });
      toast("Saved the quota.");
      refresh();
    },
  }));
}
