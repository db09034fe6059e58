"""Workload: producers send numbers to consumers through one of Python's bounded queues.

Usage: queues.py {threads|processes} WORKERS ITEMS
"""

import multiprocessing
import queue
import sys
import threading
from collections.abc import Callable
from typing import Protocol

from stopwatch import Stopwatch


class Queue(Protocol):
    def put(self, item: int, /) -> None: ...

    def get(self) -> int: ...


class Worker(Protocol):
    def start(self) -> None: ...

    def join(self) -> None: ...


def produce(items: Queue, count: int) -> None:
    for number in range(count):
        items.put(number)


def consume(items: Queue, count: int, totals: Queue) -> None:
    totals.put(sum(items.get() for _ in range(count)))


def main(kind: str, workers: str, total: str) -> None:
    processes = multiprocessing.get_context("fork")
    kinds: dict[str, tuple[Callable[..., Worker], Callable[..., Queue]]] = {
        "threads": (threading.Thread, queue.Queue),
        "processes": (processes.Process, processes.Queue),
    }
    worker, make_queue = kinds[kind]
    pairs = int(workers) // 2
    count = max(int(total) // pairs, 1)
    items, totals = make_queue(16), make_queue()
    crew = [worker(target=produce, args=(items, count)) for _ in range(pairs)]
    crew += [worker(target=consume, args=(items, count, totals)) for _ in range(pairs)]

    stopwatch = Stopwatch()
    for member in crew:
        member.start()
    received = sum(totals.get() for _ in range(pairs))
    for member in crew:
        member.join()
    if received != pairs * sum(range(count)):
        sys.exit("items were lost or repeated")
    stopwatch.report(pairs * count)


if __name__ == "__main__":
    main(*sys.argv[1:])
