"""Workload: producers send numbers to consumers through one of Python's bounded queues.

Usage: queues.py {threads|processes} WORKERS ITEMS
"""

import multiprocessing
import queue
import sys
import threading
import time


def produce(items, count):
    for number in range(count):
        items.put(number)


def consume(items, count, totals):
    totals.put(sum(items.get() for _ in range(count)))


def main(kind, workers, total):
    processes = multiprocessing.get_context("fork")
    worker, make_queue = {
        "threads": (threading.Thread, queue.Queue),
        "processes": (processes.Process, processes.Queue),
    }[kind]
    pairs = int(workers) // 2
    count = max(int(total) // pairs, 1)
    items, totals = make_queue(16), make_queue()
    crew = [worker(target=produce, args=(items, count)) for _ in range(pairs)]
    crew += [worker(target=consume, args=(items, count, totals)) for _ in range(pairs)]

    began = time.perf_counter()
    for member in crew:
        member.start()
    received = sum(totals.get() for _ in range(pairs))
    elapsed = time.perf_counter() - began
    for member in crew:
        member.join()
    if received != pairs * sum(range(count)):
        sys.exit("items were lost or repeated")
    print(f"{pairs * count / elapsed:.0f} items/sec")


if __name__ == "__main__":
    main(*sys.argv[1:])
