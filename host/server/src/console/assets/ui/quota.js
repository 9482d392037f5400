// Quota bars, and the fields that set a quota.

import { h } from "../lib/dom.js";
import { bytes, count, exactBytes, parseBytes, parseCount, shortCount } from "../lib/format.js";
import { field, input } from "./form.js";

/** @import { Quota, Usage } from "../lib/types.js" */
/** @import { Column } from "./table.js" */

/** @param {Usage} usage @param {"keys" | "bytes"} unit */
export function quotaBar(usage, unit) {
  const [used, limit] = [usage.used[unit], usage.limit[unit]];
  const shownUsed = unit === "keys" ? count(used) : bytes(used);
  if (limit > Number.MAX_SAFE_INTEGER) return h("div", { class: "quota" }, shownUsed);

  const share = limit === 0 ? 1 : Math.min(used / limit, 1);
  const ofLimit = ` of ${unit === "keys" ? shortCount(limit) : bytes(limit)}`;
  const level = h("div", { class: share >= 1 ? "full" : share >= 0.8 ? "high" : "" });
  level.style.width = used > 0 ? `max(3px, ${share * 100}%)` : "0";
  const meter = {
    class: "bar",
    role: "meter",
    "aria-label": `Quota of ${unit}`,
    "aria-valuenow": Math.floor(share * 100),
    "aria-valuetext": shownUsed + ofLimit,
  };
  const caption = h("div", {}, shownUsed, h("span", { class: "muted" }, ofLimit));
  const title = `${count(used)} of ${count(limit)} ${unit}`;
  return h("div", { class: "quota", title }, caption, h("div", meter, level));
}

/** @param {Usage} usage */
export function quotaBars(usage) {
  /** @param {string} title @param {"keys" | "bytes"} unit */
  const labelled = (title, unit) => h("div", {}, h("h3", {}, title), quotaBar(usage, unit));
  return h("div", { class: "pair" }, labelled("Keys", "keys"), labelled("Size", "bytes"));
}

/** @type {Column<{usage: Usage}>[]} */
export const QUOTA_COLUMNS = [
  { title: "Keys", class: "measure", cell: ({ usage }) => quotaBar(usage, "keys") },
  { title: "Size", class: "measure", cell: ({ usage }) => quotaBar(usage, "bytes") },
];

/** @param {Quota} quota */
export function quotaFields({ maxKeys, maxBytes }) {
  const keys = input({ value: maxKeys, inputmode: "numeric", placeholder: "Default" });
  const size = input({ value: maxBytes === null ? "" : exactBytes(maxBytes), placeholder: "Default" });
  const fields = [field("Most keys", keys), field("Most bytes", size, "Such as 512 MiB or 2 GiB.")];
  return {
    element: h("div", { class: "pair" }, fields),
    read: () => ({
      maxKeys: parseCount("Most keys", keys.value),
      maxBytes: parseBytes("Most bytes", size.value),
    }),
  };
}
