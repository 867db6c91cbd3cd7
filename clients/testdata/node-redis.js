// Usage: node-redis.js HOST PORT, of a pool in which key:0 to key:399 hold their own names.
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { after, test } from "node:test";
import { createClient, WatchError } from "redis";

// With no error listener, a dropped connection ends the process.
const client = await createClient({ url: `redis://${process.argv[2]}:${process.argv[3]}` }).connect();
const other = await client.duplicate().connect();
const keys = Array.from({ length: 400 }, (_, i) => `key:${i}`);

after(() => Promise.all([client.close(), other.close()]));

test("scanIterator", async () => {
  const found = [];
  for await (const page of client.scanIterator({ MATCH: "key:*" })) found.push(...page);
  assert.deepEqual(new Set(found), new Set(keys));
});

test("automatic pipeline and multi", async () => {
  assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
  const some = keys.slice(0, 40);
  assert.deepEqual(await some.reduce((multi, key) => multi.get(key), client.multi()).exec(), some);
});

test("typed replies", async () => {
  await client.hSet("hash", { f: "v" });
  assert.deepEqual({ ...(await client.hGetAll("hash")) }, { f: "v" });
  assert.equal(await client.zIncrBy("zset", 1.5, "m"), 1.5);
  assert.deepEqual(await client.mGet([keys[0], "absent", keys[399]]), [keys[0], null, keys[399]]);
  assert.equal((await client.clientInfo()).id, await client.clientId());
});

test("watch", async () => {
  await client.watch("watched");
  await other.set("watched", "5");
  await assert.rejects(client.multi().incr("watched").exec(), WatchError);
  await client.watch("watched");
  assert.deepEqual(await client.multi().incr("watched").exec(), [6]);
});

test("scripts and functions", async () => {
  const sha = await client.scriptLoad("return redis.call('MGET', unpack(KEYS))");
  const some = keys.slice(100, 120);
  assert.deepEqual(await client.evalSha(sha, { keys: some }), some);
  await client.functionLoad("#!lua name=lib\nredis.register_function('get', function(k) return redis.call('GET', k[1]) end)");
  assert.deepEqual(await Promise.all(keys.map((key) => client.fCall("get", { keys: [key] }))), keys);
});

test("blocking", async () => {
  assert.equal(await other.blPop("list", 0.05), null);
  const [popped] = await Promise.all([other.blPop(["empty", "list"], 30), client.rPush("list", "job")]);
  assert.deepEqual(popped, { key: "list", element: "job" });
});

for (const [subscribe, publish] of [["subscribe", "publish"], ["pSubscribe", "publish"], ["sSubscribe", "sPublish"]]) {
  test(subscribe, async () => {
    const inbox = new EventEmitter();
    const message = once(inbox, "message");
    await other[subscribe](subscribe, (...args) => inbox.emit("message", ...args));
    assert.equal(await client[publish](subscribe, "hello"), 1);
    assert.deepEqual(await message, ["hello", subscribe]);
  });
}
