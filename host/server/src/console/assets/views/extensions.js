import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, plural } from "../lib/format.js";
import { href } from "../lib/router.js";
import { printable, shortened } from "../lib/text.js";
import { button } from "../ui/form.js";
import { emptyState } from "../ui/notices.js";
import { chips, pageHeader } from "../ui/page.js";
import { pagedTable } from "../ui/table.js";
import { newInstall } from "./new-install.js";
import { removeExtension } from "./removal.js";

/** @import { Extension, Page } from "../lib/types.js" */
/** @import { Column } from "../ui/table.js" */

/** @typedef {Extension & {older: number}} Latest */

/** @type {Column<Latest>[]} */
const COLUMNS = [
  {
    title: "Extension",
    cell: ({ name, manifest }) => [
      h("strong", {}, name),
      h("p", { class: "muted" }, printable(shortened(manifest.description ?? "", 200))),
    ],
  },
  {
    title: "Latest version",
    cell: ({ version, older }) => [
      version,
      older > 0 && h("p", { class: "muted" }, `and ${plural(older, "older one")}`),
    ],
  },
  { title: "Asks for", cell: ({ manifest }) => chips(manifest.capabilities, "Nothing") },
  { title: "Component", class: "muted", cell: ({ digest, size }) => (digest ? bytes(size) : "None") },
  {
    title: "Actions",
    class: "controls",
    cell: ({ name }) => [
      button("Install", () => newInstall({ extension: name }), { "aria-label": `Install ${name}` }),
      button("Remove", () => removeExtension(name), { "aria-label": `Remove ${name}`, class: "danger" }),
    ],
  },
];

export async function extensionsView() {
  const explanation = ["Build one with ", h("code", {}, "cubbyhole build"), ", and upload its .wasm file."];
  const extensions = pagedTable({
    label: "Extensions",
    columns: COLUMNS,
    load,
    empty: () => emptyState("No extensions yet", explanation),
  });
  await extensions.first();
  const actions = h("a", { class: "button primary", href: href(["upload"]) }, "Upload a component");
  return [pageHeader({ title: "Extensions", actions }), extensions.element];
}

/** @param {string | null} cursor @returns {Promise<Page<Latest>>} */
async function load(cursor) {
  /** @type {Page<Extension>} */
  const { items, nextCursor } = await get("extensions", { cursor, limit: 50 });
  const latest = [...Map.groupBy(items, ({ name }) => name).values()].map((versions) => {
    return { ...versions[versions.length - 1], older: versions.length - 1 };
  });
  return { items: latest, nextCursor };
}
