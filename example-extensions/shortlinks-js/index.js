// Short links that count their visits. ../shortlinks-python is the same extension in Python.

import { extension, Failure, log, Namespace, secrets, settings } from "./sdk/cubbyhole.js";

/** @type {Namespace<{ url: string }>} */
const links = new Namespace("links");
/** @type {Namespace<number>} */
const visits = new Namespace("visits");

/** @param {string} code */
function unknown(code) {
  return new Failure(`there is no link "${code}"`);
}

export const handler = extension({
  /**
   * Claims a code. Of callers who race for one, the guard lets only the first through.
   * @param {{ code: string, url: string, owner: string, ttlSeconds?: number }} input
   */
  shorten({ code, url, owner, ttlSeconds }) {
    const metadata = { owner: owner.toLowerCase() };
    const outcome = links.put(code, { url }, { guard: "absent", metadata, ttlSeconds });
    if (outcome.conflict) throw new Failure(`the code "${code}" is taken`);
    // An expired link may have left its count behind.
    visits.delete(code);
    log.info(`${owner} made ${code}`);
    return { link: `${settings.get("base_url")}${code}` };
  },

  /** @param {{ code: string }} input */
  follow({ code }) {
    const link = links.get(code);
    if (!link) throw unknown(code);
    return { url: link.url, visits: visits.increment(code) };
  },

  /**
   * Points a link elsewhere. Its owner and its expiry stay.
   * @param {{ code: string, url: string }} input
   */
  retarget({ code, url }) {
    return links.update(code, (link) => {
      if (!link) throw unknown(code);
      return { ...link, url };
    });
  },

  /** @param {{ owner: string }} input */
  owned({ owner }) {
    return Array.from(links.list({ metadata: { owner: owner.toLowerCase() } }), (link) => ({
      code: link.key,
      url: link.value.url,
      expires: link.stamp.expiresAt !== undefined,
    }));
  },

  /**
   * Removes every link whose code has a prefix, for a caller who knows the secret `admin_key`.
   * @param {{ prefix: string, key: string }} input
   */
  purge({ prefix, key }) {
    const expected = secrets.get("admin_key");
    if (!expected || key !== expected) throw new Failure("that is not the admin key");
    const removed = links.deletePrefix(prefix);
    visits.deletePrefix(prefix);
    return { removed };
  },
});
