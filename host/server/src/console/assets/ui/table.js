// Tables. A paged one holds a single page, so a list of any length costs the browser the same.

import { h, replace } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { button } from "./form.js";
import { errorNotice } from "./notices.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { Page } from "../lib/types.js" */

/** @template Item @typedef {{title: string, cell: (item: Item) => Child, class?: string}} Column */

/** @template Item @param {string} label @param {Column<Item>[]} columns @param {Item[]} items */
export function table(label, columns, items) {
  const titles = columns.map((column) =>
    h("th", { scope: "col", class: column.class }, h("span", {}, column.title)),
  );
  const rows = items.map((item) => {
    const cells = columns.map((column) =>
      h("td", { class: column.class, "data-title": column.title }, column.cell(item)),
    );
    return h("tr", {}, cells);
  });
  const head = h("thead", {}, h("tr", {}, titles));
  const body = h("tbody", { onkeydown: moveBetweenRows }, rows);
  return h("div", { class: "table" }, h("table", { "aria-label": label }, head, body));
}

/**
 * @template Item
 * @param {object} list
 * @param {string} list.label
 * @param {Column<Item>[]} list.columns
 * @param {(cursor: string | null) => Promise<Page<Item>>} list.load
 * @param {() => Child} list.empty
 */
export function pagedTable({ label, columns, load, empty }) {
  /** Where each page so far starts, and how many rows come before it. */
  let trail = [{ cursor: /** @type {string | null} */ (null), before: 0 }];
  /** @type {(typeof trail)[number] | null} */
  let following = null;
  let latest = 0;

  const rows = h("div", { class: "rows" });
  const place = h("span", { class: "muted", role: "status" });
  const previous = button("Previous", () => trail.length > 1 && show(trail.slice(0, -1)));
  const next = button("Next", () => following && show([...trail, following]));
  const footer = h("footer", { hidden: true }, place, previous, next);
  const element = h("div", { class: "card flush paged" }, rows, footer);

  /** @param {typeof trail} wanted @param {boolean} [keepScroll] */
  async function show(wanted, keepScroll = false) {
    const turn = ++latest;
    const { cursor, before } = wanted[wanted.length - 1];
    element.ariaBusy = "true";
    try {
      const { items, nextCursor } = await load(cursor);
      if (turn !== latest) return;
      const end = before + items.length;
      trail = wanted;
      following = nextCursor ? { cursor: nextCursor, before: end } : null;
      const scrolled = keepScroll ? (rows.firstElementChild?.scrollTop ?? 0) : 0;
      const nothing = () => (cursor ? h("p", { class: "empty" }, "There are no more.") : empty());
      replace(rows, items.length > 0 ? table(label, columns, items) : nothing());
      rows.firstElementChild?.scrollTo({ top: scrolled });
      place.textContent = items.length > 0 ? `${count(before + 1)}–${count(end)}` : "";
      previous.ariaDisabled = String(trail.length === 1);
      next.ariaDisabled = String(!following);
      footer.hidden = trail.length === 1 && !following;
    } catch (error) {
      if (turn !== latest) return;
      const retry = () => show(wanted);
      replace(rows, errorNotice(error, retry));
      footer.hidden = true;
    }
    element.ariaBusy = null;
  }

  return { element, first: () => show(trail.slice(0, 1)), reload: () => show(trail, true) };
}

/** @param {KeyboardEvent} event */
function moveBetweenRows(event) {
  const row = /** @type {Element} */ (event.target).closest("tr");
  let target;
  if (event.key === "ArrowDown") target = row?.nextElementSibling;
  if (event.key === "ArrowUp") target = row?.previousElementSibling;
  const control = target?.querySelector("a, button");
  if (!(control instanceof HTMLElement)) return;
  event.preventDefault();
  control.focus();
}
