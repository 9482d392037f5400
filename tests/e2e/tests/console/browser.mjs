// Chromium, watched: a test fails on a script error, a policy violation or an outside request.

import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { after, test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";

import { TOKEN, URL_OF_CONSOLE, setting } from "./operator.mjs";

/** @import { Locator, Page } from "playwright-core" */

/** Only a failing test waits it out. */
const PATIENCE_MS = 60_000;

/** @type {typeof import("playwright-core")} */
const { chromium } = createRequire(new URL("../../../../target/tools/", import.meta.url))("playwright-core");

const browser = await chromium.launch({
  executablePath: setting("CHROMIUM"),
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
after(() => browser.close());

/**
 * A test in a new browser profile. Its body may take a fault that it expects out of the list.
 * @param {string} name @param {(page: Page, faults: string[]) => Promise<void>} body
 */
export function browse(name, body) {
  test(name, async () => {
    const context = await browser.newContext({ viewport: { width: 1280, height: 900 } });
    context.setDefaultTimeout(PATIENCE_MS);
    const page = await context.newPage();
    const faults = watch(page);
    try {
      await body(page, faults);
      assert.deepEqual(await context.cookies(), []);
    } finally {
      await context.close();
      // A script's error explains a failure better than the timeout that follows from it.
      assert.deepEqual(faults, []);
    }
  });
}

/** @param {Page} page */
function watch(page) {
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(`script error: ${error.stack}`));
  page.on("dialog", (dialog) => {
    faults.push(`native dialog: ${dialog.type()}`);
    return dialog.dismiss();
  });
  page.on("console", (message) => {
    // The browser reports each violation of the policy here, and each refusal by the API too.
    const isRefusal = message.text().startsWith("Failed to load resource") && message.location().url.includes("/v1/");
    if (message.type() === "error" && !isRefusal) faults.push(`${message.location().url}: ${message.text()}`);
  });
  page.on("request", (request) => {
    const url = request.url().replace(/^blob:/, "");
    if (!url.startsWith(URL_OF_CONSOLE)) faults.push(`outside request: ${url}`);
  });
  return faults;
}

/** Signs in at an address within the console. @param {Page} page */
export async function signIn(page, address = "", token = TOKEN) {
  const response = await page.goto(`${URL_OF_CONSOLE}#/${address}`);
  assert.equal(response?.status(), 200);
  await page.getByLabel("Operator token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByRole("button", { name: "Sign out" }).waitFor();
  await page.locator("main:not([inert]) h1").waitFor();
}

/** Clicks a button, once its page has loaded. @param {Page | Locator} within @param {string} name */
export function press(within, name) {
  return within.getByRole("button", { name, exact: true }).click();
}

/** @param {Page | Locator} within @param {string} name */
export function follow(within, name) {
  return within.getByRole("link", { name, exact: true }).first().click();
}

/** @param {Page | Locator} within @param {string} label */
export function control(within, label) {
  return within.getByLabel(label, { exact: true });
}

/** @param {Page} page @param {string} name */
export function region(page, name) {
  return page.getByRole("region", { name, exact: true });
}

/** Submits the open dialog, and waits for it to go. @param {Page} page @param {string} action */
export async function confirm(page, action) {
  await press(page.getByRole("dialog"), action);
  await eventually(async () => assert.deepEqual(await page.locator("dialog").allInnerTexts(), []));
}

/** Retries a check until it passes. @param {() => Promise<unknown>} check */
export async function eventually(check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await pause(50);
    }
  }
}

/** Waits until an element shows this text. @param {Locator} element @param {string | RegExp} text */
export function shows(element, text) {
  return eventually(async () => {
    const shown = (await element.allInnerTexts()).join("\n");
    const found = typeof text === "string" ? shown.includes(text) : text.test(shown);
    assert.ok(found, `${text} is not in: ${shown}`);
  });
}

/** Waits until a field holds this. @param {Locator} field @param {string} value */
export function holds(field, value) {
  return eventually(async () => assert.equal(await field.inputValue(), value));
}
