// Usage: ioredis.js HOST PORT, of a pool in which key:0 to key:399 hold their own names.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import Redis from "ioredis";

const client = new Redis(Number(process.argv[3]), process.argv[2]);
const other = client.duplicate();
const keys = Array.from({ length: 400 }, (_, i) => `key:${i}`);

// A reconnect would hide a dropped connection.
for (const c of [client, other]) c.on("reconnecting", () => assert.fail("lost a connection"));
after(() => Promise.all([client.quit(), other.quit()]));

test("scanStream", async () => {
  const pages = await client.scanStream({ match: "key:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));
});

test("pipeline and multi", async () => {
  const some = keys.slice(0, 40);
  const commands = () => some.map((key) => ["get", key]);
  const replies = some.map((key) => [null, key]);
  assert.deepEqual(await client.pipeline(commands()).exec(), replies);
  assert.deepEqual(await client.multi(commands()).exec(), replies);
});

test("watch", async () => {
  await client.watch("watched");
  await other.set("watched", 5);
  assert.equal(await client.multi().incr("watched").exec(), null);
  await client.watch("watched");
  assert.deepEqual(await client.multi().incr("watched").exec(), [[null, 6]]);
});

test("defineCommand", async () => {
  client.defineCommand("getAll", { numberOfKeys: 20, lua: "return redis.call('MGET', unpack(KEYS))" });
  for (let i = 100; i < 200; i += 20) {
    const some = keys.slice(i, i + 20);
    assert.deepEqual(await client.getAll(...some), some);
  }
});

test("blocking", async () => {
  assert.equal(await other.blpop("list", 0.05), null);
  const [popped] = await Promise.all([other.blpop("empty", "list", 30), client.rpush("list", "job")]);
  assert.deepEqual(popped, ["list", "job"]);
});

test("pub/sub", async () => {
  assert.equal(await other.subscribe("news", "sport"), 2);
  const message = once(other, "message");
  assert.equal(await client.publish("sport", "hello"), 1);
  assert.deepEqual(await message, ["sport", "hello"]);
  assert.equal(await other.unsubscribe("news", "sport"), 0);
  assert.equal(await other.get(keys[0]), keys[0]);
});
