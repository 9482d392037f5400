// Requests to the operator's API.

import { session } from "./session.js";

/** @import { Page } from "./types.js" */

/**
 * @typedef {object} Options
 * @property {Record<string, string | number | boolean | null | undefined>} [query]
 * @property {unknown} [json] A body to encode.
 * @property {BodyInit} [body] A body to send as it is.
 * @property {Record<string, string>} [headers]
 * @property {AbortSignal} [signal]
 * @property {string} [token] One to try, in place of the session's.
 */

export class ApiError extends Error {
  /** @param {string} code @param {string} message */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** @param {unknown} error @param {string} code */
export function hasCode(error, code) {
  return error instanceof ApiError && error.code === code;
}

/**
 * A template tag for a path, in which each value is one segment.
 * @param {TemplateStringsArray} literals @param {...string} values
 */
export function path(literals, ...values) {
  // A browser resolves these even when they are escaped, and would ask for another route.
  const dots = values.find((value) => value === "." || value === "..");
  if (dots) throw new Error(`“${dots}” cannot be a name.`);
  return String.raw({ raw: literals }, ...values.map(encodeURIComponent));
}

/** @param {NonNullable<Options["query"]>} query Empty members are left out. */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  const text = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return text && `?${text}`;
}

/**
 * @param {string} method @param {string} route The path after `/v1/`. @param {Options} [options]
 * @returns {Promise<any>}
 */
export async function request(method, route, options = {}) {
  const { query = {}, json, signal, token = session.token } = options;
  const body = json === undefined ? options.body : JSON.stringify(json);
  const headers = { ...options.headers, Authorization: `Bearer ${token}` };
  let response, text;
  try {
    const url = `v1/${route}${queryString(query)}`;
    response = await fetch(url, { method, headers, body, signal, cache: "no-store" });
    text = await response.text();
  } catch {
    const outcome = method === "GET" ? "" : " The request may have gone through, so look first.";
    throw new ApiError("UNREACHABLE", `The server did not answer. Is it running?${outcome}`);
  }
  if (response.ok) return text ? JSON.parse(text) : null;
  if (response.status === 401 && token === session.token) {
    session.end("The token is no longer valid. Sign in again.");
  }
  throw failure(response.status, text);
}

/** @param {string} route @param {Options["query"]} [query] */
export function get(route, query) {
  return request("GET", route, { query });
}

/**
 * Every item of a list, a page at a time.
 * @param {string} route @param {Options["query"]} [query]
 */
export async function* everyItem(route, query) {
  /** @type {string | null} */
  let cursor = null;
  do {
    /** @type {Page<any>} */
    const page = await get(route, { ...query, cursor, limit: 1000 });
    yield* page.items;
    cursor = page.nextCursor;
  } while (cursor);
}

/** @param {number} status @param {string} text */
function failure(status, text) {
  try {
    const { code, message } = JSON.parse(text);
    if (typeof message === "string") return new ApiError(code, message);
  } catch {
    // A proxy answered, with a page of its own.
  }
  return new ApiError("UNEXPECTED", `The server answered with status ${status}.`);
}
