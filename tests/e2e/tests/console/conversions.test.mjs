// The console's arithmetic and text handling, which need no browser.

import assert from "node:assert/strict";
import { test } from "node:test";

import { bytes, exactBytes, parseBytes, parseCount } from "../../../../host/server/src/console/assets/lib/format.js";
import { quantile } from "../../../../host/server/src/console/assets/lib/histogram.js";
import { compact, indent } from "../../../../host/server/src/console/assets/lib/json.js";
import { FORMS, bestForm, bytesOf } from "../../../../host/server/src/console/assets/lib/value-forms.js";

test("JSON is laid out as the standard library would, and compacts back", () => {
  const value = { empty: [{}, []], text: 'a "b", {c}: [d] \\', nested: [[1, { é: null }], -1.5] };
  assert.equal(indent(JSON.stringify(value)), JSON.stringify(value, null, 2));
  assert.equal(compact(JSON.stringify(value, null, 4)), JSON.stringify(value));
});

test("deep nesting does not make the layout enormous", () => {
  const deep = "[".repeat(30_000) + "]".repeat(30_000);
  assert.ok(indent(deep).length < 40 * deep.length);
});

test("each value opens in a form that gives back its bytes", () => {
  const forms = {
    json: ['{"n":1e400,"n":12345678901234567890}', '"\\u001b"', "-0.0"],
    text: ["", "plain\n\ttext", '{ "spaced": 1 }', "1\n", "😀"],
    escaped: ["a\r\nb", "\0", "\ufeff{}", '"\u202e"', "\u007f\u0085\\n"],
  };
  for (const [name, texts] of Object.entries(forms)) {
    for (const valueText of texts) {
      const record = { key: "", revision: 1, etag: "", ttlExpiresAt: null, updatedAt: "", valueText };
      assert.equal(bestForm(record), name, valueText);
      const form = FORMS[bestForm(record)];
      assert.deepEqual(form.read(form.show(bytesOf(record))), new TextEncoder().encode(valueText));
    }
  }
});

test("a size is shown roughly, and edited exactly", () => {
  assert.deepEqual([0, 1023, 1536, 2 ** 30].map(bytes), ["0 B", "1023 B", "1.5 KiB", "1 GiB"]);
  for (const size of [0, 1, 1536, 2 ** 30 + 1, 5 * 2 ** 40, Number.MAX_SAFE_INTEGER]) {
    assert.equal(parseBytes("It", exactBytes(size)), size);
  }
  for (const text of ["-1", "5 MB", "1e3", "9007199254740993"]) {
    assert.throws(() => parseBytes("It", text), /It (must|can)/);
    assert.throws(() => parseCount("It", text), /It (must|can)/);
  }
});

test("a quantile falls in the bucket that holds its rank", () => {
  const bounds = [1, 2, 4];
  assert.equal(quantile(0.5, [0, 0, 0, 0], bounds), null);
  assert.equal(quantile(0.5, [0, 0, 10, 0], bounds), 3);
  assert.equal(quantile(0.25, [50, 0, 50, 0], bounds), 0.5);
  assert.equal(quantile(0.99, [90, 0, 0, 10], bounds), 4);
});
