// Worker threads share a lock built on Atomics.wait, while libuv's thread pool compresses.
'use strict';

const { once } = require('events');
const { promisify } = require('util');
const { Worker, isMainThread, workerData } = require('worker_threads');
const zlib = require('zlib');

const LOCK = 0;
const COUNTER = 1;

function count(cells) {
  for (let round = 0; round < 10000; round++) {
    while (Atomics.exchange(cells, LOCK, 1) === 1) {
      Atomics.wait(cells, LOCK, 1);
    }
    cells[COUNTER]++;
    Atomics.store(cells, LOCK, 0);
    Atomics.notify(cells, LOCK, 1);
  }
}

async function survivesRoundTrip(seed) {
  const original = Buffer.from(`${seed} `.repeat(2000));
  const packed = await promisify(zlib.gzip)(original);
  return original.equals(await promisify(zlib.gunzip)(packed));
}

async function main() {
  const cells = new Int32Array(new SharedArrayBuffer(8));
  const exits = Array.from({ length: 4 }, () => once(new Worker(__filename, { workerData: cells }), 'exit'));
  const trips = await Promise.all(Array.from({ length: 200 }, (_, seed) => survivesRoundTrip(seed)));
  await Promise.all(exits);
  console.log(`counter ${cells[COUNTER]} round trips ${trips.filter(Boolean).length}`);
}

if (isMainThread) {
  main();
} else {
  count(workerData);
}
