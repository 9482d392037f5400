import assert from "node:assert/strict";
import { test } from "node:test";

import { Install } from "./sdk/testing.js";

test("each install counts by itself", () => {
  const install = new Install();
  assert.deepEqual(install.call("increment"), { count: 1 });
  assert.deepEqual(install.call("increment"), { count: 2 });
  assert.deepEqual(new Install().call("increment"), { count: 1 });
});

test("a note is kept if it matches the schema", () => {
  const install = new Install();
  const note = { title: "todo", text: "Buy milk" };
  install.call("save", note);
  assert.throws(() => install.call("save", { title: "todo", text: "" }), /schema/);
  assert.deepEqual(install.call("load", "todo"), note);
});
