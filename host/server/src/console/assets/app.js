// The entry point: the sign-in page without a token, and the console with one.

import { replace } from "./lib/dom.js";
import { startRouter } from "./lib/router.js";
import { session } from "./lib/session.js";
import { Monitor } from "./lib/stats.js";
import { applyTheme } from "./lib/theme.js";
import { closeDialogs } from "./ui/dialog.js";
import { emptyState } from "./ui/notices.js";
import { extensionsView } from "./views/extensions.js";
import { installView } from "./views/install/index.js";
import { installsView } from "./views/installs.js";
import { overviewView } from "./views/overview.js";
import { shell } from "./views/shell.js";
import { signInView } from "./views/sign-in.js";
import { tenantView } from "./views/tenant.js";
import { tenantsView } from "./views/tenants.js";
import { uploadView } from "./views/upload.js";

/** @import { Route } from "./lib/router.js" */

const root = /** @type {HTMLElement} */ (document.getElementById("app"));
let lifetime = new AbortController();

/** @param {Route} route @param {Monitor} monitor */
function view(route, monitor) {
  const [section = "", name, tab] = route.parts;
  if (section === "") return overviewView(route, monitor);
  if (section === "tenants") return name ? tenantView(name) : tenantsView();
  if (section === "installs") return name ? installView(route, name, tab) : installsView();
  if (section === "extensions") return extensionsView();
  if (section === "upload") return uploadView();
  return emptyState("There is no such page", "Choose one from the menu.");
}

/** @param {string} [reason] Why the last session ended. */
function start(reason) {
  lifetime.abort();
  lifetime = new AbortController();
  closeDialogs();
  if (!session.token) {
    document.title = "Sign in · Cubbyhole";
    replace(root, signInView(reason));
    root.querySelector("input")?.focus();
    return;
  }
  const monitor = new Monitor(lifetime.signal);
  const frame = shell();
  replace(root, frame.element);
  startRouter((route) => frame.show(route, async () => view(route, monitor)), lifetime.signal);
}

applyTheme();
session.onChange = start;
start();
