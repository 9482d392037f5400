import assert from "node:assert/strict";

import { browse, control, eventually, follow, holds, press, region, shows, signIn } from "./browser.mjs";
import { TOKEN, URL_OF_CONSOLE, api, install } from "./operator.mjs";

browse("an empty host says what to do next", async (page) => {
  await signIn(page);
  const main = page.getByRole("main");
  await shows(main, "Nothing is installed yet");
  for (const section of ["Tenants", "Installs", "Extensions"]) {
    await follow(page.getByRole("navigation", { name: "Sections" }), section);
    await shows(main, `No ${section.toLowerCase()} yet`);
    assert.equal(await page.title(), `${section} · Cubbyhole`);
  }
});

browse("only an operator's token signs in", async (page) => {
  await api("POST", "tenants", { name: "narrow" });
  const narrow = await api("POST", "tokens", { scope: "tenant", tenant: "narrow" });
  await page.goto(URL_OF_CONSOLE);
  for (const [token, refusal] of [
    ["not-a-token", "That token is wrong"],
    [narrow.token, "That token covers one tenant"],
    ["“pasted”", "That token is wrong"],
  ]) {
    await control(page, "Operator token").fill(token);
    await press(page, "Sign in");
    await shows(page.getByRole("alert"), refusal);
  }
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
});

browse("the token outlives a reload, and nothing keeps it after signing out", async (page) => {
  await signIn(page, "tenants");
  await page.reload();
  await shows(page.locator("h1"), "Tenants");
  const kept = () => page.evaluate(() => JSON.stringify([location.href, localStorage, sessionStorage]));
  assert.equal((await kept()).split(TOKEN).length, 2);
  await press(page, "Sign out");
  await shows(page.locator("h1"), "Sign in");
  assert.ok(!(await kept()).includes(TOKEN));
});

browse("revoking the token ends the session", async (page) => {
  const { id, token } = await api("POST", "tokens", { scope: "operator" });
  await signIn(page, "", token);
  await api("DELETE", `tokens/${id}`);
  await shows(page.getByRole("alert"), "The token is no longer valid");
  await control(page, "Operator token").waitFor();
});

browse("a page that cannot load says why, and can be tried again", async (page) => {
  await signIn(page, "tenants/nobody");
  await shows(page.getByRole("alert"), "nobody");
  await page.route("**/v1/**", (request) => request.abort());
  await follow(page, "Tenants");
  await shows(page.getByRole("alert"), "The server did not answer");
  await page.unrouteAll();
  await press(page, "Try again");
  await shows(page.getByRole("table"), "narrow");
});

browse("the theme follows the system until one is chosen", async (page) => {
  const isDark = async () => {
    const colour = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    return Number(/\d+/.exec(colour)?.[0]) < 128;
  };
  await signIn(page);
  assert.equal(await isDark(), false);
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await isDark(), true);
  await control(page, "Theme").selectOption("Light");
  await page.reload();
  assert.equal(await isDark(), false);
});

browse("the keyboard alone finds a record and edits it", async (page) => {
  const typist = await install("typist");
  await typist.seed([{ key: "first", value: 1 }, { key: "second", value: 2 }]);
  const focused = () => page.evaluate(() => document.activeElement?.textContent);
  const arrivesAt = (/** @type {string} */ text) => eventually(async () => assert.equal(await focused(), text));
  /** @param {string} text */
  async function tabTo(text) {
    for (let presses = 0; (await focused()) !== text; presses++) {
      assert.ok(presses < 30, `Tab does not reach ${text}`);
      await page.keyboard.press("Tab");
    }
  }

  await signIn(page, "installs");
  await tabTo("typist/typist");
  await page.keyboard.press("Enter");
  await region(page, "Usage").waitFor();
  await tabTo("Remove");
  await page.keyboard.press("Enter");
  await page.locator("dialog input:focus").waitFor();
  await page.keyboard.press("Escape");
  await arrivesAt("Remove");

  await tabTo("Records");
  await page.keyboard.press("Enter");
  await control(page, "Prefix").waitFor();
  await tabTo("first");
  await page.keyboard.press("ArrowDown");
  await page.keyboard.press("Enter");
  await holds(page.locator("textarea:focus"), "2");
  await page.keyboard.type("4");
  await page.keyboard.press("Control+Enter");
  await shows(region(page, "Record"), "revision 2");
  await shows(page.getByRole("table"), "42");
  await page.keyboard.press("Escape");
  await arrivesAt("second");
  assert.equal((await typist.get("second")).valueText, "42");
});

browse("no page or table is wider than a phone", async (page) => {
  const { route } = await install("pocket");
  await page.setViewportSize({ width: 400, height: 800 });
  await signIn(page);
  for (const [address, text] of [["installs", "pocket"], [route, "Usage"], [`${route}/records`, "Prefix"], ["", "Latency"]]) {
    await page.goto(`${URL_OF_CONSOLE}#/${address}`);
    await shows(page.locator("main:not([inert])"), text);
    const overflowing = await page
      .locator("html, .table")
      .evaluateAll((boxes) => boxes.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.tagName));
    assert.deepEqual(overflowing, [], `/${address}`);
  }
});

browse("the policy refuses markup and inline style, and the watch sees it", async (page, faults) => {
  await signIn(page);
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>bold</b>")), /TrustedHTML/);
  await page.evaluate(() => document.body.setAttribute("style", "display: none"));
  assert.ok(await page.locator("h1").isVisible());
  await eventually(async () => assert.match(faults.join("\n"), /TrustedHTML[^]*inline style/));
  faults.length = 0;
});
