import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { browse, confirm, control, follow, press, region, shows, signIn } from "./browser.mjs";
import { api, install, publish, send, setting } from "./operator.mjs";

/** @import { Page } from "playwright-core" */

const PROBE = readFileSync(setting("PROBE"));

/** @param {Page} page @param {string} name @param {Buffer} buffer */
function choose(page, name, buffer) {
  return page.locator("input[type=file]").setInputFiles({ name, buffer, mimeType: "" });
}

/** The probe with a manifest in a custom section, as `cubbyhole build` writes it. @param {object} manifest */
function built(manifest) {
  const name = "cubbyhole-manifest";
  const section = Buffer.from(String.fromCharCode(name.length) + name + JSON.stringify(manifest));
  const size = [0x80 | (section.length & 0x7f), section.length >> 7];
  return Buffer.concat([PROBE, Buffer.from([0, ...size]), section]);
}

/** @param {Page} page @param {string} name @param {string} action */
async function typeAndConfirm(page, name, action) {
  await control(page, `Type ${name} to confirm`).fill(name);
  await confirm(page, action);
}

browse("a component is reviewed before it is stored, and installed with fewer grants", async (page) => {
  const manifest = { name: "feeds", version: "1.0.0", capabilities: ["storage", "http"], http: { allowed_hosts: ["feeds.example"] } };
  const functions = { sync: { description: "Fetches feeds", atomic: false, internal: true } };
  await signIn(page);
  await follow(page, "Upload a component");
  await choose(page, "feeds.wasm", built({ ...manifest, atomic: true, functions }));
  await shows(region(page, "feeds 1.0.0"), /handler[^]*Send requests.* to feeds\.example/);
  await shows(region(page, "feeds 1.0.0"), /one transaction[^]*sync not atomic, internal: Fetches feeds/);
  assert.deepEqual((await api("GET", "extensions")).items, []);

  await control(page, "http").uncheck();
  await control(page, "Tenant").fill("acme");
  await press(page, "Add and install");
  await shows(page.locator("h1"), "acme/feeds");
  await shows(region(page, "Grants"), /storage[^]*Granted[^]*http[^]*Withheld/);
  assert.deepEqual((await api("GET", "installs/acme%2Ffeeds")).config.grants, ["storage"]);
});

browse("a bad upload names its fault, and a manifest can be added beside a component", async (page) => {
  await signIn(page, "upload");
  const alert = page.getByRole("alert");
  await choose(page, "notes.wasm", Buffer.from("not WebAssembly"));
  await shows(alert, /WebAssembly|component/);
  await choose(page, "probe.wasm", PROBE);
  await shows(alert, "holds no manifest");
  const toml = 'name = "bare"\nversion = "1.0.0"\ncapabilities = ["storage"]\n';
  await choose(page, "cubbyhole.toml", Buffer.from(toml.replace("storage", "storge")));
  await shows(alert, /line 3.*did you mean storage/);
  await choose(page, "cubbyhole.toml", Buffer.from(`\ufeff${toml}`, "utf16le"));
  await press(page, "Add without installing");
  await shows(page.getByRole("table"), "bare");
  assert.equal((await api("GET", "extensions/bare")).size, PROBE.length);

  await press(page, "Install bare");
  await control(page, "Tenant").fill("amce");
  await control(page, "Install name").fill("second");
  await press(page.getByRole("dialog"), "Install");
  await shows(alert, "There is no tenant amce");
  await control(page, "Tenant").fill("acme");
  await confirm(page, "Install");
  await shows(page.locator("h1"), "acme/second");
  assert.equal((await api("GET", "tenants")).items.length, 1);
});

browse("an upgrade shows what is new, and drops data only with consent", async (page) => {
  const grower = await install("grower", { namespaces: { default: {}, kept: {} } });
  await grower.put("old", { value: 1 });
  await publish({
    name: "grower",
    version: "2.0.0",
    capabilities: ["storage", "secrets", "http"],
    namespaces: { kept: {} },
    http: { allowed_hosts: ["api.example"] },
  });
  await signIn(page, grower.route);
  await press(page, "Upgrade");
  const dialog = page.getByRole("dialog");
  await shows(dialog, /New hosts\s+api\.example\s+Drops namespaces\s+default/);
  await control(page, "secrets").uncheck();
  await press(dialog, "Upgrade");
  await shows(page.getByRole("alert"), "drops the namespace default (keys: 1)");
  assert.equal((await grower.get("old")).valueText, "1");

  await page.getByLabel("Delete the data").check();
  await confirm(page, "Upgrade");
  await shows(page.getByRole("main"), "grower 2.0.0");
  const { config, usage } = await api("GET", grower.route);
  assert.deepEqual([config.grants, usage.used.keys], [["storage", "http"], 0]);
});

browse("archiving keeps the data, and removing says what will go", async (page) => {
  const doomed = await install("doomed");
  await doomed.seed([{ key: "a", value: 1 }, { key: "b", value: 2 }]);
  await signIn(page, `${doomed.route}/records`);
  const [main, dialog] = [page.getByRole("main"), page.getByRole("dialog")];

  await press(page, "Archive");
  await shows(dialog, "it keeps 2 keys (4 B)");
  await confirm(page, "Archive");
  await shows(main, "This install is archived");
  assert.equal((await api("GET", doomed.route)).state, "archived");
  await press(page, "Restore");
  await confirm(page, "Restore");
  await page.getByRole("table", { name: "Records" }).waitFor();

  await doomed.put("c", { value: 3 });
  await api("PUT", `${doomed.route}/secrets/key`, { valueText: "hush" });
  await press(page, "Remove");
  await shows(dialog, /3 records in “default”\s+1 secret\s+In all, 4 keys/);
  await control(page, "Type doomed/doomed to confirm").fill("doomed");
  await press(dialog, "Remove for good");
  await shows(page.getByRole("alert"), "Type doomed/doomed");
  assert.equal((await doomed.get("c")).valueText, "3");
  await typeAndConfirm(page, "doomed/doomed", "Remove for good");
  await shows(main, "No installs yet");
  assert.equal((await send("GET", doomed.route)).status, 404);
});

browse("removing an extension or a tenant names the installs that go with it", async (page) => {
  const spread = await install("spread");
  await spread.put("a", { value: 1 });
  await api("POST", "installs", { tenant: "acme", extension: "spread" });
  await signIn(page, "extensions");
  await press(page, "Remove spread");
  await shows(page.getByRole("dialog"), /1 version[^]*2 installs: acme\/spread, spread\/spread[^]*1 key /);
  await typeAndConfirm(page, "spread", "Remove for good");
  assert.equal((await send("GET", "extensions/spread")).status, 404);

  await follow(page, "Tenants");
  await follow(page, "acme");
  await press(page, "Delete");
  await shows(page.getByRole("dialog"), "2 installs: acme/feeds, acme/second");
  await typeAndConfirm(page, "acme", "Delete for good");
  await shows(page.locator("h1"), "Tenants");
  assert.equal((await send("GET", "tenants/acme")).status, 404);
});
