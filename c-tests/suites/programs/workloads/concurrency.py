"""Python's locks, queues and barriers, between threads and between processes."""

import multiprocessing
import queue
import sys
import threading
import types

WORKERS = 4
ITEMS = 2000


def work(rounds, barrier, lock, counter, tasks, results):
    barrier.wait()
    for _ in range(rounds):
        with lock:
            counter.value += 1
    results.put(sum(iter(tasks.get, None)))


def run(kit, worker_type, queue_type, counter, rounds):
    tasks, results = queue_type(8), queue_type()
    arguments = (rounds, kit.Barrier(WORKERS), kit.Lock(), counter, tasks, results)
    workers = [worker_type(target=work, args=arguments) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    for item in [*range(ITEMS), *[None] * WORKERS]:
        tasks.put(item)
    total = sum(results.get() for _ in workers)
    for worker in workers:
        worker.join()
    return counter.value, total


def square(number):
    return number * number


def main():
    # Makes the interpreter lock, a mutex and a condition variable, change hands often.
    sys.setswitchinterval(1e-5)
    counter = types.SimpleNamespace(value=0)
    print("threading", *run(threading, threading.Thread, queue.Queue, counter, 10000), flush=True)

    # Forked workers inherit their semaphores; spawned ones open them by name.
    fork = multiprocessing.get_context("fork")
    forked = run(fork, fork.Process, fork.Queue, fork.RawValue("i"), 1000)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        squares = sum(pool.map(square, range(ITEMS), chunksize=10))
    print("multiprocessing", *forked, squares)


if __name__ == "__main__":
    main()
