// The page's address is in the fragment, so keys and prefixes stay out of proxies' logs.

import { confirmDiscard } from "../ui/dialog.js";
import { queryString } from "./api.js";

/**
 * @typedef {object} Route
 * @property {string[]} parts
 * @property {URLSearchParams} query
 * @property {AbortSignal} signal Aborts when the page is left.
 */

/** @type {(route: Route) => void} */
let show = () => {};
let hasDraft = () => false;
let page = new AbortController();
let shownHash = "";

/** @param {string[]} parts @param {Record<string, string | null | undefined>} [query] */
export function href(parts, query = {}) {
  return `#/${parts.map(encodeURIComponent).join("/")}${queryString(query)}`;
}

/** @param {string[]} parts */
export function navigate(parts) {
  location.hash = href(parts);
}

/** Notes the page's state in the address, for a reload or a link. @param {string} hash */
export function rememberAddress(hash) {
  history.replaceState(null, "", hash);
  shownHash = location.hash;
}

/** Asks before leaving this page while `check` is true. @param {() => boolean} check */
export function protectDraft(check) {
  hasDraft = check;
}

/** Shows the page of the current address afresh. */
export function refresh() {
  leave();
  page = new AbortController();
  shownHash = location.hash;
  const [path, ...search] = shownHash.slice(1).split("?");
  const parts = path.split("/").filter(Boolean).map(decode);
  show({ parts, query: new URLSearchParams(search.join("?")), signal: page.signal });
}

/** @param {(route: Route) => void} onRoute @param {AbortSignal} signal */
export function startRouter(onRoute, signal) {
  show = onRoute;
  addEventListener("hashchange", follow, { signal });
  addEventListener("beforeunload", (event) => hasDraft() && event.preventDefault(), { signal });
  signal.addEventListener("abort", leave);
  refresh();
}

async function follow() {
  if (!hasDraft() || (await confirmDiscard())) refresh();
  else rememberAddress(shownHash);
}

function leave() {
  page.abort();
  hasDraft = () => false;
}

/** @param {string} part */
function decode(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}
