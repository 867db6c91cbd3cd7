"""Usage: rq_app.py produce|work|report POOL_URL LEDGER_URL. See queues_test.go."""

import json
import sys

from redis import Redis
from rq import Queue, Worker
from rq.job import Job


def square(ledger, n):
    Redis.from_url(ledger).hincrby("runs", n)
    return n * n


if __name__ == "__main__":
    role, pool, ledger = sys.argv[1:]
    connection = Redis.from_url(pool)
    queue = Queue(connection=connection)
    if role == "produce":
        for line in sys.stdin:
            queue.enqueue("rq_app.square", ledger, int(line))
    elif role == "work":
        Worker([queue], connection=connection).work(logging_level="WARNING")
    else:
        jobs = Job.fetch_many(queue.finished_job_registry.get_job_ids(), connection)
        unfinished = queue.count + queue.started_job_registry.count + queue.failed_job_registry.count
        print(json.dumps({"results": {job.args[1]: job.result for job in jobs}, "unfinished": unfinished}))
