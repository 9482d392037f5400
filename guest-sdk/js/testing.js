// Tests an extension in the real host. It needs `cubbyhole` on PATH, and the project's folder as
// the working directory.

import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const folder = mkdtempSync(join(tmpdir(), "cubbyhole-"));
process.on("exit", () => rmSync(folder, { recursive: true, force: true }));

/** @type {string | undefined} */
let extensionName;

/** The project's extension, built if it has changed, and installed with no data. */
export class Install {
  /** @type {string} */
  #id;

  constructor() {
    extensionName ??= buildAndAdd();
    const tenant = `test-${randomUUID()}`;
    cubbyhole(["tenant", "create", tenant]);
    this.#id = JSON.parse(cubbyhole(["--json", "install", tenant, extensionName])).id;
  }

  /**
   * Calls a function and returns its answer. If it fails, this throws what the host printed.
   * @param {string} name
   * @param {unknown} [input]
   * @returns {any}
   */
  call(name, input = {}) {
    const json = JSON.stringify(input);
    return JSON.parse(cubbyhole(["call", this.#id, name, "--input-file", "-"], json));
  }

  /**
   * @param {string} name
   * @param {unknown} value
   */
  setSetting(name, value) {
    cubbyhole(["settings", "set", "--", this.#id, name, JSON.stringify(value)]);
  }

  /**
   * @param {string} name
   * @param {string} value
   */
  setSecret(name, value) {
    cubbyhole(["secrets", "set", "--", this.#id, name], value);
  }
}

/** @returns {string} The extension's name. */
function buildAndAdd() {
  const built = JSON.parse(cubbyhole(["--json", "build", "--if-changed"]));
  cubbyhole(["extension", "add", built.component]);
  return built.name;
}

/**
 * @param {string[]} args
 * @param {string} input
 */
function cubbyhole(args, input = "") {
  const database = `sqlite:${join(folder, "test.db")}`;
  const { error, status, stdout, stderr } = spawnSync(
    "cubbyhole",
    ["--database", database, ...args],
    { input, encoding: "utf8", maxBuffer: Infinity },
  );
  if (status === 0) return stdout;
  throw new Error(stderr?.trim() || `cannot run cubbyhole: ${error?.message}`);
}
