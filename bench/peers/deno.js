// The bench guest's functions, on Deno KV in a local file. The argument is the port.

// The linters here do not have Deno's types.
const { Deno } = /** @type {any} */ (globalThis);
const store = await Deno.openKv("data/records.db");
const RECORDS_A_COMMIT = 500;

/**
 * @param {number} keys
 * @returns {Promise<void>}
 */
async function fill(keys) {
  for (let first = 0; first < keys; first += RECORDS_A_COMMIT) {
    const transaction = store.atomic();
    for (let number = first; number < Math.min(keys, first + RECORDS_A_COMMIT); number++) {
      const key = `key:${String(number).padStart(8, "0")}`;
      transaction.set([key], `"${key.repeat(21)}--"`);
    }
    await transaction.commit();
  }
}

/**
 * @param {Request} request
 * @returns {Promise<Response>}
 */
async function handle(request) {
  const input = await request.text();
  switch (request.url.slice(request.url.lastIndexOf("/") + 1)) {
    case "get":
      return new Response((await store.get([input])).value);
    case "increment": {
      const { ok } = await store.atomic().sum(["count", input], 1n).commit();
      return new Response(ok ? "ok" : "not committed");
    }
    case "sum": {
      let sum = 0n;
      for await (const count of store.list({ prefix: ["count"] })) sum += count.value.value;
      return new Response(String(sum));
    }
    case "fill":
      await fill(Number(input));
      return new Response("ok");
    default:
      return new Response("no such function", { status: 404 });
  }
}

Deno.serve({ hostname: "127.0.0.1", port: Number(Deno.args[0]) }, handle);
