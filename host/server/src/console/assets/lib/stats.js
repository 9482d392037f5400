// Polls the runner's cumulative counts, and keeps the rates between polls.

import { request } from "./api.js";
import { quantile } from "./histogram.js";

/** @import { Stats, Tally } from "./types.js" */

/** @typedef {"calls" | "operations" | "requests"} Kind */
/** @typedef {{rate: number, errorRate: number, p50: number | null, p99: number | null}} Reading */
/** @typedef {{at: number, seconds: number} & Record<Kind, Reading>} Sample */

export const POLL_SECONDS = 2;
export const WINDOW_SECONDS = 120;
const PATIENCE_SECONDS = 10;

/** Sends a `change` event after each poll. */
export class Monitor extends EventTarget {
  /** @type {Sample[]} */
  samples = [];
  /** @type {Stats | null} */
  latest = null;
  /** @type {unknown} Why the last poll failed. */
  error = null;
  /** @type {Stats | null} */
  #baseline = null;

  /** @param {AbortSignal} signal Ends the polling. */
  constructor(signal) {
    super();
    this.#run(signal);
  }

  /** @param {AbortSignal} signal */
  async #run(signal) {
    while (!signal.aborted) {
      if (document.hidden) this.#baseline = null;
      else await this.#poll();
      await new Promise((resolve) => setTimeout(resolve, POLL_SECONDS * 1000));
    }
  }

  async #poll() {
    const before = this.#baseline;
    try {
      const signal = AbortSignal.timeout(PATIENCE_SECONDS * 1000);
      /** @type {Stats} */
      const stats = await request("GET", "stats", { signal });
      if (before && follows(before, stats)) this.samples.push(sample(before, stats));
      this.latest = this.#baseline = stats;
      this.error = null;
    } catch (error) {
      this.#baseline = null;
      this.error = error;
    }
    this.samples = this.samples.filter(({ at }) => at >= now() - WINDOW_SECONDS);
    this.dispatchEvent(new Event("change"));
  }
}

/** The samples' clock, in seconds. */
export function now() {
  return performance.now() / 1000;
}

/** False if the runner restarted in between. @param {Stats} before @param {Stats} after */
function follows(before, after) {
  const kinds = /** @type {Kind[]} */ (["calls", "operations", "requests"]);
  const grew = kinds.every((kind) => after[kind].count >= before[kind].count);
  return grew && after.uptimeSeconds > before.uptimeSeconds;
}

/** @param {Stats} before @param {Stats} after @returns {Sample} */
function sample(before, after) {
  const seconds = after.uptimeSeconds - before.uptimeSeconds;
  /** @param {Tally} from @param {Tally} to */
  const reading = (from, to) => {
    const buckets = to.buckets.map((count, index) => count - from.buckets[index]);
    return {
      rate: (to.count - from.count) / seconds,
      errorRate: (to.errors - from.errors) / seconds,
      p50: quantile(0.5, buckets, after.bucketBoundsSeconds),
      p99: quantile(0.99, buckets, after.bucketBoundsSeconds),
    };
  };
  return {
    at: now(),
    seconds,
    calls: reading(before.calls, after.calls),
    operations: reading(before.operations, after.operations),
    requests: reading(before.requests, after.requests),
  };
}
