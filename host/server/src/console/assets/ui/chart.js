// A line chart of the last minutes. It reads out the latest sample, or the one under the pointer.

import { h, replace, svg } from "../lib/dom.js";
import { duration } from "../lib/format.js";
import { POLL_SECONDS, WINDOW_SECONDS, now } from "../lib/stats.js";

/** @import { Sample } from "../lib/stats.js" */

/**
 * @typedef {object} Series
 * @property {string} label
 * @property {"accent" | "second" | "danger"} colour
 * @property {(sample: Sample) => number | null} value
 */

/** The drawing's own units, which stretch to the element's size. */
const SIZE = 100;

/**
 * @param {object} options
 * @param {string} options.title
 * @param {Series[]} options.series
 * @param {(value: number) => string} options.format
 * @param {number} options.leastTop The lowest that the top of the scale goes.
 */
export function chart({ title, series, format, leastTop }) {
  /** @type {Sample[]} */
  let samples = [];
  let end = now();
  /** @type {number | null} From 0 at the left to 1 at the right. */
  let pointer = null;

  const readout = h("p", { class: "readout" });
  const scale = h("div", { class: "scale", "aria-hidden": "true" });
  const plot = svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img" });
  const ends = [h("span", {}, `${duration(WINDOW_SECONDS)} ago`), h("span", {}, "now")];
  const axis = h("div", { class: "axis", "aria-hidden": "true" }, ends);
  const figure = h("div", { class: "plot" }, scale, plot, axis);
  const attributes = { class: "card chart", "aria-label": title };
  const element = h("section", attributes, h("h3", {}, title), readout, figure);

  plot.addEventListener("pointermove", (event) => {
    const box = plot.getBoundingClientRect();
    pointer = (event.clientX - box.left) / box.width;
    draw();
  });
  plot.addEventListener("pointerleave", () => {
    pointer = null;
    draw();
  });

  /** @param {Sample} sample */
  const x = (sample) => SIZE * (1 - (end - sample.at) / WINDOW_SECONDS);

  function draw() {
    const values = series.flatMap(({ value }) => samples.map((sample) => value(sample) ?? 0));
    const peak = Math.max(0, ...values);
    const top = roundUp(Math.max(leastTop, peak));
    const wanted = SIZE * (pointer ?? 1);
    const shown = samples.findLast((sample) => Math.abs(x(sample) - wanted) <= SIZE / 50);

    const grid = svg("path", { class: "grid", d: `M0 0H${SIZE}M0 ${SIZE / 2}H${SIZE}M0 ${SIZE}H${SIZE}` });
    const cursor = pointer !== null && shown && svg("path", { class: "cursor", d: `M${x(shown)} 0V${SIZE}` });
    const lines = series.map(({ colour, value }) =>
      runs(samples, value).map((run) => {
        const points = run.map((sample) => `${x(sample)} ${SIZE * (1 - (value(sample) ?? 0) / top)}`);
        // The closing `h0` gives a lone point a dot.
        const line = `M${points.join("L")}h0`;
        const area = svg("path", { class: "area", d: `${line}V${SIZE}H${x(run[0])}Z` });
        const stroke = svg("path", { class: run.length > 1 ? "line" : "line dot", d: line });
        return svg("g", { class: colour }, area, stroke);
      }),
    );
    replace(plot, grid, lines, cursor);
    plot.ariaLabel = `Peak ${format(peak)}`;
    const marks = [format(top), format(top / 2), "0"].map((text) => h("span", {}, text));
    replace(scale, marks);
    const readings = series.map(({ label, colour, value }) => {
      const number = shown ? value(shown) : null;
      const text = h("strong", {}, number === null ? "–" : format(number));
      return h("span", {}, text, " ", h("span", { class: `legend ${colour}` }, label));
    });
    replace(readout, readings);
  }

  /** @param {Sample[]} latest */
  function update(latest) {
    samples = latest;
    end = now();
    draw();
  }

  return { element, update };
}

/** Splits samples where one has no value, or polls were missed.
 * @param {Sample[]} samples @param {Series["value"]} value */
function runs(samples, value) {
  /** @type {Sample[][]} */
  const all = [];
  samples.forEach((sample, index) => {
    if (value(sample) === null) return;
    const before = samples[index - 1];
    const joins = before && value(before) !== null && sample.at - before.at < sample.seconds + POLL_SECONDS / 2;
    if (joins) all[all.length - 1].push(sample);
    else all.push([sample]);
  });
  return all;
}

/** A round number that is at least this. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}
