import assert from "node:assert/strict";

import { browse, confirm, control, eventually, follow, holds, press, region, shows, signIn } from "./browser.mjs";
import { api, install, send } from "./operator.mjs";

/** @import { Page } from "playwright-core" */

/** @param {Page} page @param {string} key As it is shown. */
async function open(page, key) {
  await press(page.getByRole("table"), key);
  await page.getByRole("heading", { name: key, exact: true }).waitFor();
}

/** @param {Page} page @param {string} value */
async function save(page, value) {
  await control(page, "Value").fill(value);
  await press(page, "Save");
}

browse("a long namespace is paged, with one page in the document", async (page) => {
  const many = await install("many", { namespaces: { default: {}, spare: {} } });
  const keyOf = (/** @type {number} */ number) => `user/${String(number).padStart(4, "0")}`;
  await many.seed(Array.from({ length: 1250 }, (_, number) => ({ key: keyOf(number), value: number })));
  /** @param {number} first @param {number} length */
  const lists = (first, length, step = 1) =>
    eventually(async () => {
      const keys = Array.from({ length }, (_, index) => keyOf(first + step * index));
      assert.deepEqual(await page.locator("tbody button").allTextContents(), keys);
    });

  await signIn(page, `${many.route}/records`);
  await shows(control(page, "Namespace"), "default (1,250 keys)");
  await lists(0, 100);
  for (const first of [100, 200, 300]) {
    await press(page, "Next");
    await lists(first, 100);
  }
  await press(page, "Previous");
  await lists(200, 100);
  await shows(page.locator("footer"), "201–300");

  await control(page, "Prefix").fill("user/12");
  await lists(1200, 50);
  await control(page, "Order").selectOption("Descending");
  await lists(1249, 50, -1);
  await open(page, "user/1240");
  await page.reload();
  await lists(1249, 50, -1);
  await holds(control(page, "Value"), "1240");

  await control(page, "Prefix").fill("nobody");
  await shows(page.getByRole("main"), "No key starts with that");
  await control(page, "Prefix").fill("");
  await control(page, "Namespace").selectOption("spare");
  await shows(page.getByRole("main"), "This namespace is empty");
});

browse("an edit keeps big numbers, the metadata and the expiry", async (page) => {
  const exact = await install("exact");
  const value = '{"id":12345678901234567890123,"2":1.10,"name":"before"}';
  const metadata = '{"batch":9007199254740993}';
  await exact.put("order", `{"value":${value},"metadata":${metadata},"ttlSeconds":86400}`);
  const before = await exact.get("order");

  await signIn(page, `${exact.route}/records`);
  await open(page, "order");
  const shown = '{\n  "id": 12345678901234567890123,\n  "2": 1.10,\n  "name": "before"\n}';
  await holds(control(page, "Value"), shown);
  await save(page, shown.replace("before", "after"));
  await shows(region(page, "Record"), "revision 2");

  const after = await exact.get("order");
  assert.equal(after.valueText, value.replace("before", "after"));
  assert.equal(after.metadataText, metadata);
  assert.equal(after.ttlExpiresAt, before.ttlExpiresAt);
});

browse("a conflict is shown, and overwrites nothing until the operator says so", async (page) => {
  const shared = await install("shared");
  await shared.put("plan", { value: "first" });
  await signIn(page, `${shared.route}/records`);
  await open(page, "plan");
  const conflict = page.getByRole("alert");

  await shared.put("plan", { value: "theirs" });
  await save(page, '"mine"');
  await shows(conflict, /changed after you opened it[^]*revision 2[^]*"theirs"/);
  await holds(control(page, "Value"), '"mine"');
  await press(page, "Save");
  await shows(conflict, "Nothing was written");
  assert.equal((await shared.get("plan")).valueText, '"theirs"');

  // Consent covers the version that was shown, and no later one.
  await press(page, "Keep my edit");
  await shared.put("plan", { value: "theirs again" });
  await press(page, "Save");
  await shows(conflict, '"theirs again"');
  await press(page, "Keep my edit");
  await press(page, "Save");
  await shows(page.getByRole("table"), '"mine"');
  assert.equal((await shared.get("plan")).revision, 4);

  await shared.put("plan", { value: "newest" });
  await press(page, "Delete");
  await confirm(page, "Delete");
  await shows(conflict, '"newest"');
  assert.equal(await page.getByText("Saved the record.").count(), 0);
  await press(page, "Discard my edit");
  await holds(control(page, "Value"), '"newest"');

  await api("DELETE", shared.record("plan"));
  await save(page, '"too late"');
  await shows(conflict, "was deleted");
  assert.equal((await send("GET", shared.record("plan"))).status, 404);
});

browse("a record that was deleted and made again conflicts at the same revision", async (page) => {
  const reborn = await install("reborn");
  await reborn.put("key", { value: 1 });
  await signIn(page, `${reborn.route}/records`);
  await open(page, "key");
  await api("DELETE", reborn.record("key"));
  await reborn.put("key", { value: 2 });
  await save(page, "3");
  await shows(page.getByRole("alert"), "changed after you opened it");
  assert.equal((await reborn.get("key")).valueText, "2");
});

browse("a new record is checked, replaces no other, and can be deleted", async (page) => {
  const fresh = await install("fresh", { namespaces: { default: { schema: { type: "integer" } } } });
  await fresh.put("taken", { value: 1 });
  await signIn(page, `${fresh.route}/records`);
  await press(page, "New record");
  await control(page, "Key").fill("taken");
  await save(page, "2");
  await shows(page.getByRole("alert"), "exists already");

  const key = "a/../b + c&d=%20#?";
  await control(page, "Key").fill(key);
  await save(page, "{");
  await shows(page.getByRole("alert"), "not valid JSON");
  await save(page, '"two"');
  await shows(page.getByRole("alert"), "integer");
  await control(page, "Expires").selectOption("After a time");
  await control(page, "Seconds from now").fill("3600");
  await save(page, "2");
  await shows(control(page, "Namespace"), "2 keys");
  assert.notEqual((await fresh.get(key)).ttlExpiresAt, null);
  assert.equal((await fresh.get("taken")).valueText, "1");

  await page.reload();
  await press(page, "Delete");
  await confirm(page, "Delete");
  await shows(region(page, "Record"), "No record is open");
  assert.equal((await send("GET", fresh.record(key))).status, 404);
});

browse("a script, a newline and a terminal escape stay text", async (page) => {
  const hostile = "<script>alert(1)</script><img src=x onerror=alert(2)>\r\n\u001b[31m\u202e\u061c";
  const shown = String.raw`<script>alert(1)</script><img src=x onerror=alert(2)>\r\n\u001b[31m\u202e\u061c`;
  const markup = await install("markup", { description: hostile });
  await markup.put(hostile, { valueText: hostile, metadata: { note: hostile } });
  const staysText = async () => assert.equal(await page.locator("body script, main img, dialog img").count(), 0);

  await signIn(page, markup.route);
  await shows(region(page, "About"), shown);
  await staysText();
  await follow(page, "Records");
  await open(page, shown);
  assert.deepEqual(await page.locator("tbody td").allTextContents(), [shown, shown]);
  await holds(control(page, "Value"), `"${shown}"`);
  await press(page, "Delete");
  await shows(page.getByRole("dialog"), shown);
  await staysText();
  await confirm(page, "Cancel");

  await markup.put(hostile, { valueText: `${hostile}!` });
  await save(page, `"${shown}?"`);
  await shows(page.getByRole("alert"), `${shown}!`);
  await staysText();
  await press(page, "Keep my edit");
  await press(page, "Save");
  await shows(page.getByRole("table"), `${shown}?`);
  assert.equal((await markup.get(hostile)).valueText, `${hostile}?`);
});

browse("bytes that are not text are edited as base64", async (page) => {
  const binary = await install("binary");
  await binary.put("blob", { valueBase64: "/wAB" });
  await signIn(page, `${binary.route}/records`);
  await shows(page.getByRole("table"), "binary, 3 B");
  await page.getByText("binary, 3 B").click();
  await control(page, "Edit as").selectOption("Text");
  await shows(page.getByRole("alert"), "not UTF-8");
  await holds(control(page, "Value"), "/wAB");
  await save(page, "/wABAg==");
  await shows(page.getByRole("table"), "binary, 4 B");
  assert.equal((await binary.get("blob")).valueBase64, "/wABAg==");
});

browse("an unsaved edit is not dropped unasked", async (page) => {
  const draft = await install("draft");
  await draft.seed([{ key: "one", value: 1 }, { key: "two", value: 2 }]);
  await signIn(page, `${draft.route}/records`);
  await open(page, "one");
  await control(page, "Value").fill("100");
  await press(page, "two");
  await confirm(page, "Cancel");
  await follow(page, "Settings");
  await confirm(page, "Cancel");
  await holds(control(page, "Value"), "100");
  await eventually(async () => assert.match(page.url(), /records\?.*key=one/));
  await follow(page, "Settings");
  await confirm(page, "Discard");
  await shows(page.getByRole("main"), "No settings");
  assert.equal((await draft.get("one")).valueText, "1");
});
