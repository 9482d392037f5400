// Moving an install to another version, with consent to what that version asks or drops.

import { hasCode, request } from "../../lib/api.js";
import { h, replace } from "../../lib/dom.js";
import { href, refresh } from "../../lib/router.js";
import { openDialog } from "../../ui/dialog.js";
import { checkbox, field, select } from "../../ui/form.js";
import { grantFields, hostsOf } from "../../ui/manifest.js";
import { emptyState, toast } from "../../ui/notices.js";
import { chips, facts } from "../../ui/page.js";
import { catalog } from "../new-install.js";

/** @import { Extension } from "../../lib/types.js" */
/** @import { Subject } from "./index.js" */

/** @param {Subject} subject */
export function upgrade(subject) {
  const { install, base, title } = subject;
  return openDialog(`Upgrade ${title}`, async () => {
    const all = (await catalog()).get(install.extension) ?? [];
    const newer = all.findIndex(({ version }) => version === install.version);
    const others = all.filter((_, index) => index !== newer);
    if (others.length === 0) {
      const upload = h("a", { class: "button", href: href(["upload"]) }, "Upload a component");
      const explanation = `${install.version} is the only version of ${install.extension}.`;
      return { body: emptyState("No other version", explanation, upload) };
    }
    const versions = select(
      others.map(({ version }, index) => [version, index < newer ? version : `${version} (older)`]),
      others[0].version,
    );
    let plan = planFor(subject, others[0]);
    const review = h("div", { class: "stack" }, plan.elements);
    versions.addEventListener("change", () => {
      plan = planFor(subject, others[versions.selectedIndex]);
      replace(review, plan.elements);
    });

    async function submit() {
      const json = plan.read();
      await request("POST", `${base}/upgrade`, { json }).catch((error) => {
        // Only the server knows which spaces hold data, and its message counts what would go.
        if (hasCode(error, "NEEDS_CONSENT")) plan.offerToDrop();
        throw error;
      });
      toast(`${title} now runs ${json.version}.`);
      refresh();
    }
    const hint = `It runs ${install.version} now, and keeps its ID and its data.`;
    return { body: [field("Version", versions, hint), review], action: "Upgrade", submit };
  });
}

/** @param {Subject} subject @param {Extension} target */
function planFor({ install, extension }, { version, manifest: to }) {
  const from = extension.manifest;
  const newHosts = without(hostsOf(to), hostsOf(from));
  const offered = without(to.capabilities, from.capabilities);
  const keepsHttp = install.config.grants.includes("http") && to.capabilities.includes("http");
  if (keepsHttp && newHosts.length > 0) offered.push("http");
  const grants = grantFields("New capabilities to grant", to, { offered });

  const drop = checkbox("Delete the data that this version no longer declares", false, "This cannot be undone.");
  drop.element.hidden = true;
  const some = (/** @type {string[]} */ names) => names.length > 0 && chips(names);
  const gone = (/** @type {"namespaces" | "objects"} */ table) =>
    some(without(Object.keys(from[table] ?? {}), Object.keys(to[table] ?? {})));
  const changes = facts({
    "New hosts": some(newHosts),
    "Gives up": some(without(from.capabilities, to.capabilities)),
    "Drops namespaces": !to.allow_undeclared && gone("namespaces"),
    "Drops object types": gone("objects"),
  });
  return {
    elements: [changes, grants.element, drop.element],
    offerToDrop: () => (drop.element.hidden = false),
    read: () => ({ version, grant: grants.granted(), deny: grants.denied(), dropData: drop.box.checked }),
  };
}

/** @param {string[]} names @param {string[]} others */
function without(names, others) {
  return names.filter((name) => !others.includes(name));
}
