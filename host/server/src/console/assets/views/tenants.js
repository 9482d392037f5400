import { get, request } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { time } from "../lib/format.js";
import { href, navigate } from "../lib/router.js";
import { openDialog } from "../ui/dialog.js";
import { button, field, input } from "../ui/form.js";
import { emptyState } from "../ui/notices.js";
import { pageHeader } from "../ui/page.js";
import { QUOTA_COLUMNS } from "../ui/quota.js";
import { pagedTable } from "../ui/table.js";

/** @import { Tenant } from "../lib/types.js" */
/** @import { Column } from "../ui/table.js" */

/** @type {Column<Tenant>[]} */
const COLUMNS = [
  { title: "Tenant", cell: ({ id, name }) => h("a", { href: href(["tenants", id]) }, name) },
  { title: "Created", class: "muted wide", cell: ({ createdAt }) => time(createdAt) },
  ...QUOTA_COLUMNS,
];

export async function tenantsView() {
  const explanation = "A tenant is one of your customers. Its installs and data are its alone.";
  const tenants = pagedTable({
    label: "Tenants",
    columns: COLUMNS,
    load: (cursor) => get("tenants", { cursor, limit: 50 }),
    empty: () => emptyState("No tenants yet", explanation),
  });
  await tenants.first();
  const actions = button("New tenant", createTenant, { class: "primary" });
  return [pageHeader({ title: "Tenants", actions }), tenants.element];
}

function createTenant() {
  const name = input({ required: true });
  return openDialog("New tenant", () => ({
    body: field("Name", name, "Lower-case letters, digits, dots, dashes and underscores."),
    action: "Create",
    async submit() {
      const tenant = await request("POST", "tenants", { json: { name: name.value.trim() } });
      navigate(["tenants", tenant.id]);
    },
  }));
}
