import assert from "node:assert/strict";

import { browse, confirm, control, eventually, follow, press, region, shows, signIn } from "./browser.mjs";
import { api, install, send } from "./operator.mjs";

browse("a tenant is created and given a quota", async (page) => {
  await signIn(page, "tenants");
  await press(page, "New tenant");
  await control(page, "Name").fill("Not A Name");
  await press(page, "Create");
  await shows(page.getByRole("alert"), "Not A Name");
  await control(page, "Name").fill("globex");
  await confirm(page, "Create");
  await press(page, "Edit quota");
  await control(page, "Most keys").fill("2,000");
  await control(page, "Most bytes").fill("1.5 GiB");
  await confirm(page, "Save");
  await shows(region(page, "Quota"), /0 of 2K[^]*0 B of 1\.5 GiB/);
  assert.deepEqual((await api("GET", "tenants/globex")).quota, { maxKeys: 2000, maxBytes: 1.5 * 2 ** 30 });
});

browse("limits, grants and exposure are changed, and the list shows them", async (page) => {
  const tuned = await install("tuned", { capabilities: ["storage", "settings"] });
  await tuned.seed(["a", "b", "c"].map((key) => ({ key, value: 1 })));
  await signIn(page, tuned.route);
  await press(page, "Edit limits");
  await control(page, "Most keys").fill("4");
  await control(page, "Rate limit").fill("50");
  await confirm(page, "Save");
  await shows(region(page, "About"), "50 operations a second");
  await press(page, "Edit grants");
  await control(page, "settings").uncheck();
  await confirm(page, "Save");
  await shows(region(page, "Grants"), "Withheld");
  await press(page, "Edit network");
  await control(page, "Public").check();
  await confirm(page, "Save");
  await shows(region(page, "Network"), "Public");

  const { config } = await api("GET", tuned.route);
  assert.deepEqual([config.quota.maxKeys, config.rateLimit, config.grants, config.public], [4, 50, ["storage"], true]);
  await follow(page, "Installs");
  const row = page.getByRole("row", { name: "tuned/tuned" });
  await shows(row, /Active\s+storage\s+3 of 4/);
  assert.equal(await row.getByRole("meter", { name: "keys" }).getAttribute("aria-valuenow"), "75");
});

browse("jobs are explained, and an edit keeps the limit on them", async (page) => {
  const functions = { sync: { schedule: "0 3 29 2 *", time_zone: "Europe/Berlin" } };
  const { route } = await install("timely", { capabilities: ["jobs"], functions }, { probe: true });
  await api("PATCH", route, { jobConcurrency: 2 });
  await signIn(page, route);
  await shows(region(page, "Grants"), "Run its own functions later");
  await shows(region(page, "About"), "sync at 0 3 29 2 * Europe/Berlin");
  await press(page, "Edit limits");
  await control(page, "Rate limit").fill("50");
  await confirm(page, "Save");
  await shows(region(page, "About"), "50 operations a second");
  assert.equal((await api("GET", route)).config.jobConcurrency, 2);
});

browse("a setting is checked, set exactly, and reset", async (page) => {
  const settings = { seed: { default: 3, description: "Where to start", schema: { type: "integer" } } };
  const { route } = await install("dials", { capabilities: ["settings"], settings });
  await signIn(page, `${route}/settings`);
  const table = page.getByRole("table");
  await shows(table, /Where to start\s+3\s+Default/);
  await press(page, "Edit seed");
  await control(page, "Value").fill('"many"');
  await press(page, "Save");
  await shows(page.getByRole("alert"), "integer");
  await control(page, "Value").fill("9007199254740993");
  await confirm(page, "Save");
  await shows(table, /9007199254740993\s+Set/);
  assert.equal((await api("GET", `${route}/settings`)).items[0].valueText, "9007199254740993");
  await press(page, "Reset seed");
  await confirm(page, "Reset");
  await shows(table, /3\s+Default/);
});

browse("a secret goes in and is never shown", async (page) => {
  const { route } = await install("vault", { capabilities: ["secrets"] });
  const stored = async () => (await api("GET", route)).usage.used.bytes;
  await signIn(page, `${route}/secrets`);
  await press(page, "New secret");
  await control(page, "Name").fill("api_key");
  await control(page, "Value").fill("hunter2");
  await confirm(page, "Save");
  await shows(page.getByRole("table"), "api_key");
  assert.equal(await page.locator("input").count(), 0);
  assert.ok(!(await page.content()).includes("hunter2"));

  const before = await stored();
  await press(page, "Replace api_key");
  await control(page, "Or a file").setInputFiles({ name: "key.der", mimeType: "", buffer: Buffer.alloc(107, 0xff) });
  await confirm(page, "Save");
  assert.equal((await stored()) - before, 107 - "hunter2".length);

  await press(page, "Delete api_key");
  await confirm(page, "Delete");
  await shows(page.getByRole("main"), "No secrets");
  assert.deepEqual((await api("GET", `${route}/secrets`)).items, []);
});

browse("a call shows its answer, its log lines and its failure, all as text", async (page) => {
  const { route } = await install("caller", {}, { probe: true });
  await signIn(page, `${route}/call`);
  const [answer, log] = [region(page, "Answer"), region(page, "Log")];
  /** @param {string} name @param {string} input */
  async function call(name, input) {
    await control(page, "Function").fill(name);
    await control(page, "Input").fill(input);
    await press(page, "Call");
  }

  await call("echo", '{"n":12345678901234567890}');
  await shows(answer, /OK[^]*"n": 12345678901234567890\n/);
  await call("log", "<script>alert(1)</script>\n\u001b[2J");
  await shows(log, /info\s+<script>alert\(1\)<\/script>\\n\\u001b\[2J/);
  await call("fail", "<b>no</b>");
  await shows(answer, /Failed\s+<b>no<\/b>/);
  await call("panic", "");
  await answer.getByText("Backtrace").click();
  await shows(answer, "probe::give_up\n");
  await shows(log, /stderr[^]*the probe gave up/);
  await call("flood-log", "1500");
  await shows(log, "The last 1,000 of 1,500 lines");
  await call("output", "300000");
  await shows(answer, "293 KiB, cut short");
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Download")]);
  assert.equal(Buffer.concat(await (await download.createReadStream()).toArray()).length, 300000);
});

browse("the overview follows calls, errors and new installs", async (page) => {
  const { route } = await install("busy", {}, { probe: true });
  await signIn(page);
  const peak = (/** @type {string} */ title) => region(page, title).getByRole("img").getAttribute("aria-label");
  await shows(region(page, "Calls").locator("strong"), /^0$/);
  assert.equal(await peak("Calls"), "Peak 0");

  await send("POST", `${route}/call/sleep`, "30");
  await eventually(async () => assert.notEqual(await peak("Calls"), "Peak 0"));
  assert.match(String(await peak("Latency")), /^Peak (\d\d[\d.]* ms|[\d.]+ s)$/);
  assert.equal(await peak("Errors"), "Peak 0");
  await send("POST", `${route}/call/panic`, "");
  await eventually(async () => assert.notEqual(await peak("Errors"), "Peak 0"));

  await api("POST", "installs", { tenant: "busy", extension: "busy", name: "newcomer" });
  await shows(page.getByRole("table"), "busy/newcomer");

  const alerts = (/** @type {number} */ count) =>
    eventually(async () => assert.equal(await page.getByRole("alert").count(), count));
  await page.route("**/v1/**", (request) => request.abort());
  await follow(page, "Store operations");
  await alerts(2);
  await shows(page.getByRole("alert"), "The server did not answer");
  await page.unrouteAll();
  await alerts(0);
  await shows(page.getByRole("table"), "busy/newcomer");
});
