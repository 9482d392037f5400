// What the database holds, and live charts of what this runner does.

import { h, replace } from "../lib/dom.js";
import { bytes, count, duration, shortCount } from "../lib/format.js";
import { href } from "../lib/router.js";
import { chart } from "../ui/chart.js";
import { emptyState, errorNotice, notice } from "../ui/notices.js";
import { pageHeader, tabs } from "../ui/page.js";
import { installsTable } from "./installs.js";

/** @import { Route } from "../lib/router.js" */
/** @import { Kind, Monitor } from "../lib/stats.js" */
/** @import { Stats } from "../lib/types.js" */

/** @type {{kind: Kind, text: string}[]} */
const KINDS = [
  { kind: "calls", text: "Calls" },
  { kind: "operations", text: "Store operations" },
  { kind: "requests", text: "HTTP requests" },
];

/** @param {Route} route @param {Monitor} monitor */
export function overviewView(route, monitor) {
  const chosen = KINDS.find(({ kind }) => kind === route.query.get("show")) ?? KINDS[0];
  const charts = chartsOf(chosen.kind, chosen.text);
  const uptime = h("span", {}, "Connecting…");
  const trouble = h("div", { class: "slot" });
  const totals = h("dl", { class: "totals card" });
  /** @type {string | undefined} */
  let shownState;

  function update() {
    const { latest, error, samples } = monitor;
    if (latest) {
      uptime.textContent = `This runner has been up for ${duration(Math.ceil(latest.uptimeSeconds))}.`;
    }
    // An alert that is put there again is read out again.
    const state = error ? String(error) : latest && !latest.totals ? "no database" : "";
    if (state !== shownState) {
      const away = "The database does not answer. The charts go on, and the totals will return.";
      replace(trouble, error ? errorNotice(error) : state && notice("warning", away));
      shownState = state;
    }
    replace(totals, totalsOf(latest?.totals));
    charts.forEach((each) => each.update(samples));
  }
  monitor.addEventListener("change", update, { signal: route.signal });
  update();

  const upload = h("a", { class: "button primary", href: href(["upload"]) }, "Upload a component");
  const explanation = "Upload a component, review what it asks for, and install it for a tenant.";
  const installs = installsTable({ limit: 10 }, () =>
    emptyState("Nothing is installed yet", explanation, upload),
  );
  // The charts do not wait for the database.
  installs.first();
  // It is loaded again when the totals change, and when they return after an outage.
  const fingerprint = () => {
    const held = !monitor.error && monitor.latest?.totals;
    return held ? JSON.stringify(held) : "";
  };
  let listedAt = fingerprint();
  function keepListCurrent() {
    const current = fingerprint();
    // New rows would take away the focus, or the link under the pointer.
    if (current === listedAt || installs.element.matches(":has(:focus, table:hover)")) return;
    listedAt = current;
    if (current) installs.reload();
  }
  monitor.addEventListener("change", keepListCurrent, { signal: route.signal });

  const links = KINDS.map(({ kind, text }) => {
    return { text, href: href([], { show: kind }), current: kind === chosen.kind };
  });
  const figures = charts.map(({ element }) => element);
  return [
    pageHeader({ title: "Overview", below: uptime }),
    trouble,
    totals,
    tabs("Charts", links),
    h("div", { class: "charts" }, figures),
    installs.element,
  ];
}

/** @param {Stats["totals"] | undefined} totals */
function totalsOf(totals) {
  const figures = {
    Tenants: totals && count(totals.tenants),
    Installs: totals && count(totals.installs),
    Keys: totals && count(totals.keys),
    Stored: totals && bytes(totals.bytes),
  };
  return Object.entries(figures).map(([name, text]) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, text ?? "–")),
  );
}

/** @param {Kind} kind @param {string} title */
function chartsOf(kind, title) {
  const perSecond = { format: shortCount, leastTop: 2 };
  return [
    chart({
      title,
      series: [{ label: "a second", colour: "accent", value: (sample) => sample[kind].rate }],
      ...perSecond,
    }),
    chart({
      title: "Latency",
      series: [
        { label: "p50", colour: "accent", value: (sample) => sample[kind].p50 },
        { label: "p99", colour: "second", value: (sample) => sample[kind].p99 },
      ],
      format: duration,
      leastTop: 0.001,
    }),
    chart({
      title: "Errors",
      series: [{ label: "a second", colour: "danger", value: (sample) => sample[kind].errorRate }],
      ...perSecond,
    }),
  ];
}
