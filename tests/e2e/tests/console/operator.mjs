// The operator's API, for setting a scene and for checking what the console really did.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

/** @param {string} name */
export function setting(name) {
  return process.env[name] ?? assert.fail(`${name} is not set: run \`cargo test --test console\``);
}

export const URL_OF_CONSOLE = setting("CONSOLE_URL");
export const TOKEN = setting("CONSOLE_TOKEN");

/** @param {string} method @param {string} route @param {unknown} [body] A string goes as it is. */
export function send(method, route, body) {
  return fetch(`${URL_OF_CONSOLE}v1/${route}`, {
    method,
    headers: { Authorization: `Bearer ${TOKEN}`, Connection: "close" },
    body: typeof body === "string" ? body : JSON.stringify(body),
  });
}

/** @param {string} method @param {string} route @param {unknown} [body] @returns {Promise<any>} */
export async function api(method, route, body) {
  const response = await send(method, route, body);
  const text = await response.text();
  assert.ok(response.ok, `${method} ${route}: ${text}`);
  return text && JSON.parse(text);
}

/** @param {object} manifest @param {{probe?: boolean}} [component] */
export function publish(manifest, { probe } = {}) {
  const componentBase64 = probe ? readFileSync(setting("PROBE"), "base64") : null;
  const defaults = { version: "1.0.0", capabilities: ["storage"] };
  return api("POST", "extensions", { manifest: { ...defaults, ...manifest }, componentBase64 });
}

/**
 * A new tenant, with an install of a new extension of the same name.
 * @param {string} name @param {object} [manifest] @param {{probe?: boolean}} [component]
 */
export async function install(name, manifest, component) {
  await publish({ name, ...manifest }, component);
  await api("POST", "tenants", { name });
  const { id } = await api("POST", "installs", { tenant: name, extension: name });
  const route = `installs/${id}`;
  /** @param {string} key */
  const record = (key) => `${route}/record?${new URLSearchParams({ namespace: "default", key, text: "true" })}`;
  return {
    route,
    record,
    /** @param {string} key @param {object | string} write */
    put: (key, write) => api("PUT", record(key), write),
    /** @param {string} key */
    get: (key) => api("GET", record(key)),
    /** @param {object[]} lines */
    seed: (lines) => api("POST", `${route}/seed`, lines.map((line) => JSON.stringify(line)).join("\n")),
  };
}
