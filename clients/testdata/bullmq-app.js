// Usage: bullmq-app.js produce|work|report POOL_URL LEDGER_URL. See queues_test.go.
import { createInterface } from "node:readline";
import { Queue, Worker } from "bullmq";
import Redis from "ioredis";

const [role, pool, ledgerURL] = process.argv.slice(2);
const { hostname: host, port } = new URL(pool);
const options = { connection: { host, port: Number(port) } };

// BullMQ retries after most errors, which would hide them.
function fail(error) {
  console.error(error);
  process.exit(1);
}

if (role === "work") {
  const ledger = new Redis(ledgerURL);
  const square = async ({ data: n }) => {
    await ledger.hincrby("runs", n, 1);
    return n * n;
  };
  new Worker("jobs", square, options).on("error", fail);
} else {
  const queue = new Queue("jobs", options).on("error", fail);
  if (role === "produce") {
    for await (const line of createInterface({ input: process.stdin })) {
      const n = Number(line);
      await queue.add("square", n, { delay: n % 5 === 0 ? 20 : 0 });
    }
  } else {
    const jobs = await queue.getCompleted(0, -1);
    const results = Object.fromEntries(jobs.map((job) => [job.data, job.returnvalue]));
    const unfinished = await queue.getJobCountByTypes("waiting", "active", "delayed", "failed");
    console.log(JSON.stringify({ results, unfinished }));
  }
  await queue.close();
}
