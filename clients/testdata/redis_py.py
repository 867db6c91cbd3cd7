"""Usage: redis_py.py HOST PORT, of a pool in which key:0 to key:399 hold their own names."""

import sys
import unittest
from concurrent.futures import ThreadPoolExecutor

import redis

r = redis.Redis(sys.argv[1], int(sys.argv[2]))
KEYS = [b"key:%d" % i for i in range(400)]


class RedisPy(unittest.TestCase):
    def test_scan_iter(self):
        self.assertEqual(set(r.scan_iter("key:*")), set(KEYS))

    def test_pipelines(self):
        for transaction in (False, True):
            pipe = r.pipeline(transaction=transaction)
            for key in KEYS[:40]:
                pipe.get(key)
            self.assertEqual(pipe.execute(), KEYS[:40])

    def test_error_in_a_pipeline_spares_the_rest(self):
        error, value = r.pipeline().incr(KEYS[40]).get(KEYS[41]).execute(raise_on_error=False)
        self.assertIsInstance(error, redis.ResponseError)
        self.assertEqual(value, KEYS[41])

    def test_watch_loses_no_update(self):
        def add(pipe):
            n = int(pipe.get("watched") or 0)
            pipe.multi()
            pipe.set("watched", n + 1)

        self.in_threads(lambda: r.transaction(add, "watched"), 100)
        self.assertEqual(r.get("watched"), b"100")

    def test_lock_excludes(self):
        def add():
            with r.lock("lock", timeout=30, sleep=0.001) as lock:
                n = int(r.get("locked") or 0)
                lock.extend(1)
                r.set("locked", n + 1)

        self.in_threads(add, 100)
        self.assertEqual(r.get("locked"), b"100")
        self.assertEqual(r.exists("lock"), 0)

    def test_script_in_a_pipeline(self):
        script = r.register_script("return redis.call('MGET', unpack(KEYS))")
        pipe = r.pipeline()
        script(keys=KEYS[50:70], client=pipe)
        self.assertEqual(pipe.execute(), [KEYS[50:70]])

    def test_pubsub(self):
        with r.pubsub() as sub:
            sub.psubscribe("news.*")
            self.assertEqual(sub.get_message(timeout=30)["type"], "psubscribe")
            self.assertEqual(r.pipeline().set("story", "x").publish("news.a", "hello").execute(), [True, 1])
            self.assertEqual(
                sub.get_message(timeout=30),
                {"type": "pmessage", "pattern": b"news.*", "channel": b"news.a", "data": b"hello"},
            )

    def test_parsed_server_replies(self):
        self.assertEqual(r.info()["role"], "master")
        r.client_setname("py")
        self.assertEqual(r.client_info()["name"], "py")
        self.assertIn("py", [client["name"] for client in r.client_list()])

    def in_threads(self, f, times):
        with ThreadPoolExecutor(4) as threads:
            for future in [threads.submit(f) for _ in range(times)]:
                future.result()


unittest.main(argv=sys.argv[:1])
