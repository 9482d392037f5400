// The bench guest's functions, on one Durable Object. Its answers wait until its writes are synced.

/**
 * @typedef {object} SyncStore
 * @property {(key: string) => any} get
 * @property {(key: string, value: unknown) => void} put
 * @property {(options: {prefix: string}) => Iterable<[string, number]>} list
 */

export class Records {
  /** @param {{storage: {kv: SyncStore}}} state */
  constructor(state) {
    this.store = state.storage.kv;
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
        return new Response(String(counts.reduce((sum, [, count]) => sum + count, 0)));
      }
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
