// JSON values and plain errors over Cubbyhole's imports. For transactions, objects and raw
// bytes, import "cubbyhole:extension/storage@0.1.0" and its siblings in wit/ yourself.

import { log as writeLog } from "cubbyhole:extension/log@0.1.0";
import { get as getSecret } from "cubbyhole:extension/secrets@0.1.0";
import { get as getSetting } from "cubbyhole:extension/settings@0.1.0";
import * as storage from "cubbyhole:extension/storage@0.1.0";

/**
 * @typedef {object} Stamp One version of a record. Times are milliseconds since 1970.
 * @property {number} revision
 * @property {string} etag
 * @property {number} createdAt
 * @property {number} updatedAt
 * @property {number} [expiresAt]
 */

/**
 * @template T
 * @typedef {{ key: string, value: T, metadata?: Record<string, unknown>, stamp: Stamp }} Entry
 */

/**
 * @typedef {object} PutOptions
 * @property {number | "keep"} [ttlSeconds] Without it, the record never expires.
 * @property {Record<string, unknown>} [metadata]
 * @property {"absent" | Stamp} [guard] Write only if there is no record, or only over this version.
 */

/**
 * @typedef {object} Outcome What came of a put.
 * @property {"already-exists" | "mismatch" | "missing"} [conflict] How its guard failed, if it did.
 * @property {Stamp} [stamp] The version that is there now.
 */

/**
 * @typedef {object} ListOptions
 * @property {string} [prefix]
 * @property {string} [start] Keys from this one on.
 * @property {string} [end] Keys before this one.
 * @property {Record<string, unknown>} [metadata] Scalars that the metadata's members must equal.
 * @property {boolean} [reverse]
 */

const UPDATE_ATTEMPTS = 100;
const PAGE_SIZE = 100;

/** An error whose message is meant for the caller. Any other also prints its stack. */
export class Failure extends Error {}

/** An operation that the host refused. */
export class HostError extends Failure {
  /** @param {storage.Error} error */
  constructor(error) {
    super(describe(error));
    /** A case of `error` in wit/types.wit, such as "quota-exceeded". */
    this.code = error.tag;
    /** That case's data. */
    this.details = "val" in error ? error.val : undefined;
  }
}

/**
 * Records whose values are JSON.
 * @template [T=unknown]
 */
export class Namespace {
  /** @param {string} name One that cubbyhole.toml declares. */
  constructor(name = "default") {
    this.name = name;
  }

  /**
   * @param {string} key
   * @returns {T | undefined}
   */
  get(key) {
    return this.entry(key)?.value;
  }

  /**
   * The value with its metadata and stamp.
   * @param {string} key
   * @returns {Entry<T> | undefined}
   */
  entry(key) {
    const entry = ask(() => storage.get(this.name, text("key", key)));
    return entry && toEntry(entry);
  }

  /**
   * @param {string} key
   * @param {T} value
   * @param {PutOptions} options
   * @returns {Outcome}
   */
  put(key, value, { ttlSeconds, metadata, guard } = {}) {
    const outcome = ask(() =>
      storage.put(this.name, text("key", key), encode(value), {
        metadata: metadata && JSON.stringify(metadata),
        expiry: toExpiry(ttlSeconds),
        guard: guard === "absent" ? { tag: "absent" } : guard && { tag: "etag", val: guard.etag },
      }),
    );
    if (outcome.tag === "written") return { stamp: toStamp(outcome.val) };
    const conflict = outcome.val;
    return { conflict: conflict.tag, stamp: "val" in conflict ? toStamp(conflict.val) : undefined };
  }

  /**
   * Stores what `change` makes of the value, and starts over if another call wrote first.
   * The record keeps its TTL and metadata.
   * @param {string} key
   * @param {(old: T | undefined) => T} change
   * @returns {T} What was stored.
   */
  update(key, change) {
    for (let attempt = 0; attempt < UPDATE_ATTEMPTS; attempt++) {
      const old = this.entry(key);
      const value = change(old?.value);
      const guard = old?.stamp ?? "absent";
      const outcome = this.put(key, value, { guard, metadata: old?.metadata, ttlSeconds: "keep" });
      if (!outcome.conflict) return value;
    }
    throw new Failure(`other calls changed the record first, ${UPDATE_ATTEMPTS} times in a row`);
  }

  /**
   * Adds to an integer, from 0 where there is none.
   * @param {string} key
   * @param {number} delta
   * @param {{ ttlSeconds?: number }} options The TTL applies if this creates the record.
   * @returns {number} The sum, which is exact up to `Number.MAX_SAFE_INTEGER`.
   */
  increment(key, delta = 1, { ttlSeconds } = {}) {
    if (!Number.isSafeInteger(delta)) throw invalid(`delta ${delta} is not a safe integer`);
    const expiry = toExpiry(ttlSeconds);
    const count = ask(() => storage.increment(this.name, text("key", key), BigInt(delta), expiry));
    return Number(count.value);
  }

  /**
   * @param {string} key
   * @returns {boolean} Whether a record was there.
   */
  delete(key) {
    return ask(() => storage.delete(this.name, text("key", key), undefined)).val === true;
  }

  /**
   * @param {string} prefix
   * @returns {number} How many records went.
   */
  deletePrefix(prefix) {
    return Number(ask(() => storage.deletePrefix(this.name, text("prefix", prefix))));
  }

  /**
   * Every match in the order of the keys, read a page at a time.
   * @param {ListOptions} options
   * @returns {Generator<Entry<T>>}
   */
  *list({ prefix, start, end, metadata, reverse = false } = {}) {
    /** @type {storage.ListOptions} */
    const options = {
      prefix: prefix && text("prefix", prefix),
      start: start && text("start", start),
      end: end && text("end", end),
      metadata: metadata && JSON.stringify(metadata),
      reverse,
      includeValues: true,
      includeMetadata: true,
      limit: PAGE_SIZE,
    };
    do {
      const page = ask(() => storage.list(this.name, options));
      for (const item of page.items) yield toEntry(item);
      options.cursor = page.cursor;
    } while (options.cursor);
  }
}

export const settings = {
  /**
   * A setting's value, or else its default.
   * @param {string} name
   * @returns {unknown}
   */
  get(name) {
    const json = ask(() => getSetting(text("name", name)));
    return json ? JSON.parse(json) : undefined;
  },
};

export const secrets = {
  /**
   * A secret as text, if it is set.
   * @param {string} name
   */
  get(name) {
    const bytes = ask(() => getSecret(text("name", name)));
    return bytes && toText(bytes);
  },
};

/** @type {(level: Parameters<typeof writeLog>[0]) => (message: unknown) => void} */
const logAt = (level) => (message) => writeLog(level, String(message));

/** Lines for the operator's log. */
export const log = {
  trace: logAt("trace"),
  debug: logAt("debug"),
  info: logAt("info"),
  warn: logAt("warn"),
  error: logAt("error"),
};

/**
 * Makes the `handler` export. A function gets the call's JSON input, or `{}` if there is none,
 * and answers with what it returns. It may be async.
 * @param {Record<string, (input: any) => unknown>} functions
 */
export function extension(functions) {
  return {
    /**
     * @param {string} name
     * @param {Uint8Array} input
     */
    async handle(name, input) {
      try {
        if (!Object.hasOwn(functions, name)) {
          const names = Object.keys(functions).join("`, `");
          throw new Failure(`unknown function "${name}"; this extension has \`${names}\``);
        }
        return encode((await functions[name](parseInput(name, input))) ?? null);
      } catch (error) {
        const isBug = error instanceof Error && !(error instanceof Failure);
        if (isBug) console.error(error.stack?.trimEnd());
        // A thrown string becomes the handler's error, where an Error would trap.
        throw error instanceof Failure ? error.message : String(error);
      }
    },
  };
}

/**
 * @param {string} name
 * @param {Uint8Array} input
 * @returns {unknown}
 */
function parseInput(name, input) {
  try {
    return JSON.parse(toText(input).trim() || "{}");
  } catch (error) {
    throw new Failure(`the input of \`${name}\` is not valid: ${error}`);
  }
}

/**
 * Calls an import, whose errors arrive as the `payload` of an exception.
 * @template R
 * @param {() => R} operation
 */
function ask(operation) {
  try {
    return operation();
  } catch (error) {
    const { payload } = /** @type {{ payload?: storage.Error }} */ (error);
    throw payload ? new HostError(payload) : error;
  }
}

/** @param {storage.Error} error */
function describe(error) {
  switch (error.tag) {
    case "invalid":
      return error.val;
    case "too-large":
      return `the ${error.val.what} is ${error.val.size} bytes, and the limit is ${error.val.limit}`;
    case "quota-exceeded": {
      const { level, unit, used, limit } = error.val;
      const quota = `${limit} ${Number(limit) === 1 ? unit.slice(0, -1) : unit}`;
      return `the write would pass the ${level}'s quota of ${quota}; ${used} in use`;
    }
    case "rate-limited":
      return `too many operations a second; try again in ${error.val} ms`;
    case "unauthorized":
      return error.val.tag === "capability"
        ? `the install was not granted the \`${error.val.val}\` capability`
        : `the install was ${error.val.tag}`;
    case "unavailable":
      return "the database is unavailable; nothing was written";
    case "outcome-unknown":
      return "the write was sent and no answer came";
    case "internal":
      return `a fault of the host, logged as ${error.val}`;
  }
}

/** @param {string} message */
function invalid(message) {
  return new HostError({ tag: "invalid", val: message });
}

/**
 * The bindings would turn anything else into some other string.
 * @param {string} what
 * @param {unknown} value
 */
function text(what, value) {
  if (typeof value === "string" && value.isWellFormed()) return value;
  throw invalid(`the ${what} must be a string of Unicode text`);
}

/**
 * @param {PutOptions["ttlSeconds"] | null} ttl
 * @returns {storage.Expiry}
 */
function toExpiry(ttl) {
  if (ttl === undefined || ttl === null) return { tag: "never" };
  if (ttl === "keep") return { tag: "keep" };
  // The bindings would round it, or wrap it around, before the host could check it.
  if (ttl !== ttl >>> 0) throw invalid(`a TTL is 1 to 2,147,483,647 whole seconds, not ${ttl}`);
  return { tag: "seconds", val: ttl };
}

/** @param {unknown} value */
function encode(value) {
  const json = JSON.stringify(value);
  if (json === undefined) throw invalid(`${typeof value} cannot be written as JSON`);
  return new TextEncoder().encode(json);
}

/** @param {Uint8Array | undefined} bytes */
function toText(bytes) {
  return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
}

/**
 * @param {storage.Item} record
 * @returns {Entry<any>}
 */
function toEntry({ key, value, metadata, stamp }) {
  return {
    key,
    value: JSON.parse(toText(value)),
    metadata: metadata ? JSON.parse(metadata) : undefined,
    stamp: toStamp(stamp),
  };
}

/**
 * With numbers for bigints, which JSON.stringify refuses.
 * @param {storage.Stamp} stamp
 * @returns {Stamp}
 */
function toStamp({ revision, etag, createdAt, updatedAt, expiresAt }) {
  return {
    revision: Number(revision),
    etag,
    createdAt: Number(createdAt),
    updatedAt: Number(updatedAt),
    expiresAt: expiresAt ? Number(expiresAt) : undefined,
  };
}
