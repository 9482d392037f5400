// The parts that pages are made of.

import { h } from "../lib/dom.js";

/** @import { Child } from "../lib/dom.js" */

/** @param {{title: Child, above?: Child, beside?: Child, below?: Child, actions?: Child}} parts */
export function pageHeader({ title, above, beside, below, actions }) {
  return h(
    "header",
    { class: "page-header" },
    h(
      "div",
      {},
      above && h("p", { class: "crumbs" }, above),
      h("div", { class: "row" }, h("h1", { tabindex: -1 }, title), beside),
      below && h("p", { class: "muted" }, below),
    ),
    h("div", { class: "row" }, actions),
  );
}

/** @param {string} title @param {Child} actions @param {...Child} body */
export function card(title, actions, ...body) {
  const header = h("header", {}, h("h2", {}, title), actions);
  return h("section", { class: "card", "aria-label": title }, header, ...body);
}

/** @param {Child} text @param {"good" | "warning" | "error" | ""} [tone] */
export function badge(text, tone = "") {
  return h("span", { class: `badge ${tone}` }, text);
}

/** @param {string[]} names @param {string} [none] */
export function chips(names, none = "None") {
  if (names.length === 0) return h("span", { class: "muted" }, none);
  const all = names.map((name) => h("code", { class: "chip" }, name));
  return h("span", { class: "chips" }, all);
}

/** Rows with no value are left out. @param {Record<string, Child>} rows */
export function facts(rows) {
  const given = Object.entries(rows).filter(([, value]) => value);
  const pairs = given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", { class: "facts" }, pairs);
}

/** @param {string} label @param {{text: string, href: string, current: boolean}[]} links */
export function tabs(label, links) {
  const anchors = links.map(({ text, href, current }) =>
    h("a", { href, "aria-current": current && "page" }, text),
  );
  return h("nav", { class: "tabs", "aria-label": label }, anchors);
}
