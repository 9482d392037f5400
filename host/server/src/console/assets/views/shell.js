// The frame around every page: the menu, the theme, and signing out.

import { h, replace } from "../lib/dom.js";
import { href, refresh } from "../lib/router.js";
import { session } from "../lib/session.js";
import { chooseTheme, currentTheme } from "../lib/theme.js";
import { closeDialogs } from "../ui/dialog.js";
import { button, select } from "../ui/form.js";
import { errorNotice } from "../ui/notices.js";
import { pageHeader } from "../ui/page.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { Route } from "../lib/router.js" */

const SECTIONS = [
  { text: "Overview", parts: [""] },
  { text: "Tenants", parts: ["tenants"] },
  { text: "Installs", parts: ["installs"] },
  { text: "Extensions", parts: ["extensions", "upload"] },
];

export function brand() {
  const icon = h("img", { src: "console/icon.svg", alt: "", width: 24, height: 24 });
  return h("span", { class: "brand" }, icon, "Cubbyhole");
}

export function shell() {
  const links = SECTIONS.map(({ text, parts }) => h("a", { href: href([parts[0]]) }, text));
  const main = h("main");
  const focusTitle = () => main.querySelector("h1")?.focus({ preventScroll: true });
  const signOut = button("Sign out", () => session.end(), { class: "quiet" });
  const bar = h(
    "header",
    { class: "top" },
    button("Skip to the page", focusTitle, { class: "skip" }),
    brand(),
    h("nav", { "aria-label": "Sections" }, links),
    h("div", { class: "row" }, themePicker(), signOut),
  );

  /**
   * The page before stays, out of reach, until this one has loaded.
   * @param {Route} route @param {() => Promise<Child>} load
   */
  async function show(route, load) {
    const tab = document.activeElement?.closest(".tabs a")?.getAttribute("href");
    closeDialogs();
    links.forEach((link, index) => {
      link.ariaCurrent = SECTIONS[index].parts.includes(route.parts[0] ?? "") ? "page" : null;
    });
    main.inert = true;
    const page = await load().catch((error) => [
      pageHeader({ title: "This page could not be shown" }),
      errorNotice(error, refresh),
    ]);
    if (route.signal.aborted) return;
    replace(main, page);
    main.inert = false;
    const title = main.querySelector("h1")?.textContent;
    document.title = title ? `${title} · Cubbyhole` : "Cubbyhole";

    // Someone moving along a row of tabs stays on it.
    const sameTab = tab && main.querySelector(`.tabs a[href="${CSS.escape(tab)}"]`);
    if (sameTab instanceof HTMLElement) return sameTab.focus();
    scrollTo(0, 0);
    focusTitle();
  }

  return { element: [bar, main], show };
}

function themePicker() {
  /** @type {[string, string][]} */
  const themes = [
    ["system", "System theme"],
    ["light", "Light"],
    ["dark", "Dark"],
  ];
  const picker = select(themes, currentTheme());
  picker.ariaLabel = "Theme";
  picker.className = "quiet";
  picker.addEventListener("change", () => chooseTheme(picker.value));
  return picker;
}
