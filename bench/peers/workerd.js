// The bench guest's functions, on one Durable Object. Its answers wait until its writes are synced.

/**
 * @typedef {object} SyncStore
 * @property {(key: string) => any} get
 * @property {(key: string, value: unknown) => void} put
 * @property {(options: {prefix: string}) => Iterable<[string, number | string]>} list
 */

export class Records {
  /** @param {{storage: {kv: SyncStore}}} state */
  constructor(state) {
    this.store = state.storage.kv;
  }

  /**
   * Adds one to a counter whose value is `NAME:COUNT`. The writes of a request are one transaction.
   *
   * @param {string} key
   * @returns {string}
   */
  add(key) {
    const [name, count] = this.store.get(key).split(":");
    const value = `${name}:${Number(count) + 1}`;
    this.store.put(key, value);
    return value;
  }

  /**
   * @param {Request} request
   * @returns {Promise<Response>}
   */
  async fetch(request) {
    const input = await request.text();
    switch (request.url.slice(request.url.lastIndexOf("/") + 1)) {
      case "get":
        return new Response(this.store.get(input));
      case "increment":
        this.store.put(`count:${input}`, (this.store.get(`count:${input}`) ?? 0) + 1);
        return new Response("ok");
      case "sum": {
        const counts = [...this.store.list({ prefix: "count:" })];
        const sum = counts.reduce((sum, [, value]) => sum + Number(String(value).split(":").pop()), 0);
        return new Response(String(sum));
      }
      case "create":
        for (const name of input.split(" ")) {
          this.store.put(`count:${name}`, `${name}:0`);
        }
        return new Response("ok");
      case "read":
        return new Response(input.split(" ").map((name) => this.store.get(`count:${name}`)).join(" "));
      case "add":
        return new Response(input.split(" ").map((name) => this.add(`count:${name}`)).join(" "));
      case "fill":
        for (let number = 0; number < Number(input); number++) {
          const key = `key:${String(number).padStart(8, "0")}`;
          this.store.put(key, `"${key.repeat(21)}--"`);
        }
        return new Response("ok");
      default:
        return new Response("no such function", { status: 404 });
    }
  }
}

export default {
  /**
   * @param {Request} request
   * @param {{RECORDS: {getByName(name: string): Records}}} bindings
   * @returns {Promise<Response>}
   */
  fetch(request, bindings) {
    return bindings.RECORDS.getByName("only").fetch(request);
  },
};
