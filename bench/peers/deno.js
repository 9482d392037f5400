// The bench guests' functions, on Deno KV in a local file. The argument is the port.

// The linters here do not have Deno's types.
const { Deno } = /** @type {any} */ (globalThis);
const FILE = "data/records.db";
const store = await Deno.openKv(FILE);
const RECORDS_A_COMMIT = 500;
// Deno holds each message back until it is up to 100 ms old, at random.
const SETTLING_MS = 200;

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

/** @returns {Promise<void>} */
function settle() {
  return new Promise((resolve) => setTimeout(resolve, SETTLING_MS));
}

/**
 * Queues `each` messages for each of `keys` counters, and then listens. Gives the seconds from
 * then until each message has added one to its counter, and fails unless the counters are exact.
 * @param {number} keys
 * @param {number} each
 * @returns {Promise<number>}
 */
async function drain(keys, each) {
  const [turn, messages] = [crypto.randomUUID(), keys * each];
  for (let first = 0; first < messages; first += RECORDS_A_COMMIT) {
    const transaction = store.atomic();
    for (let number = first; number < Math.min(messages, first + RECORDS_A_COMMIT); number++) {
      transaction.enqueue(number % keys);
    }
    await transaction.commit();
  }
  await settle();

  // Only closing its handle stops a listener.
  const listener = await Deno.openKv(FILE);
  const started = performance.now();
  let left = messages;
  await new Promise((resolve) => {
    listener.listenQueue(async (/** @type {number} */ key) => {
      await listener.atomic().sum([turn, key], 1n).commit();
      if (--left === 0) resolve(undefined);
    });
  });
  const seconds = (performance.now() - started) / 1000;
  await settle();
  listener.close();

  for (let key = 0; key < keys; key++) {
    const count = (await store.get([turn, key])).value?.value;
    if (count !== BigInt(each)) throw new Error(`${each} messages counted to ${count}`);
  }
  return seconds;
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
    case "drain": {
      const [keys = 0, each = 0] = input.split(" ").map(Number);
      return new Response(String(await drain(keys, each)));
    }
    default:
      return new Response("no such function", { status: 404 });
  }
}

Deno.serve({ hostname: "127.0.0.1", port: Number(Deno.args[0]) }, handle);
