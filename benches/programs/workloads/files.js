// Workload: asynchronous fs calls, which libuv's thread pool serves.
// Usage: files.js CALLERS MILLISECONDS
'use strict';

const assert = require('assert');
const fs = require('fs');

const WARM_UP_MILLISECONDS = 150;
const { size } = fs.statSync(__filename);

async function statUntil(deadline) {
  let calls = 0;
  for (; Date.now() < deadline; calls++) {
    assert.strictEqual((await fs.promises.stat(__filename)).size, size);
  }
  return calls;
}

async function run(callers, milliseconds) {
  const deadline = Date.now() + milliseconds;
  const counts = await Promise.all(Array.from({ length: callers }, () => statUntil(deadline)));
  return counts.reduce((sum, count) => sum + count);
}

async function main(callers, milliseconds) {
  await run(callers, Math.min(milliseconds, WARM_UP_MILLISECONDS));
  const cpuBegan = process.cpuUsage();
  const began = process.hrtime.bigint();
  const items = await run(callers, milliseconds);
  const seconds = Number(process.hrtime.bigint() - began) / 1e9;
  const { user, system } = process.cpuUsage(cpuBegan);
  const cpus = (user + system) / 1e6 / seconds;
  console.log(`${(items / seconds).toFixed(0)} items/sec on ${cpus.toFixed(3)} CPUs`);
}

main(...process.argv.slice(2).map(Number));
