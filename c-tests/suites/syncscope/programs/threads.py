"""Python programs that hang, and ones that are only idle. The first argument names one."""

import os
import queue
import signal
import sys
import threading
import time

accounts = threading.Lock()
audit = threading.Lock()
jobs = queue.Queue()
stop = threading.Event()
both = threading.Barrier(2)


class Store:
    def __init__(self):
        self.guard = threading.RLock()

    def copy_to(self, other):
        with self.guard:  # @guard-held
            both.wait()
            with other.guard:  # @guard-awaited
                pass


stores = [Store(), Store()]


def start(name, target, *args, daemon=False):
    thread = threading.Thread(name=name, target=target, args=args, daemon=daemon)
    thread.start()
    return thread


def nest(outer, inner):
    with outer:  # @outer
        try:
            both.wait()
            with inner:  # @inner
                pass
        except KeyError:
            pass


def beat():
    while True:
        time.sleep(0.05)  # @beats


def opposite():
    start("payer", nest, accounts, audit)
    start("prüfer", nest, audit, accounts).join()  # @joins


def opposite_while_busy():
    start("beat", beat, daemon=True)
    opposite()


def acquire_both(first, second):
    first.acquire()  # @acquires
    both.wait()
    second.acquire()  # @acquires-next


def explicit():
    start("payer", acquire_both, accounts, audit)
    start("auditor", acquire_both, audit, accounts)


def rlocks():
    start("beat", beat, daemon=True)
    start("backup", stores[0].copy_to, stores[1])
    stores[1].copy_to(stores[0])


def relock():
    own = threading.Lock()
    with own:  # @locks
        with own:  # @relocks
            pass


def consume():
    while True:
        jobs.get()  # @gets


def never_done():
    jobs.put(1)
    start("consumer", consume, daemon=True)
    jobs.join()  # @awaits-jobs


def cross(first, second, barrier):
    with first:  # @crosses
        barrier.wait()
        with second:
            pass


def processes():
    import multiprocessing

    context = multiprocessing.get_context("fork")
    orders, stock, barrier = context.Lock(), context.Lock(), context.Barrier(2)
    context.Process(target=cross, args=(orders, stock, barrier)).start()
    cross(stock, orders, barrier)


def hold_for_ever():
    with audit:  # @holds-at-fork
        both.wait()
        beat()


def forked():
    start("auditor", hold_for_ever, daemon=True)
    both.wait()
    if os.fork() == 0:
        audit.acquire()
    os.wait()


def in_order():
    def work():
        with accounts, audit:
            time.sleep(0.8)

    for thread in [start("one", work), start("two", work)]:
        thread.join()


def released_by_another():
    accounts.acquire()
    threading.Timer(1.6, accounts.release).start()
    accounts.acquire()


def gate_opened_by_sigterm():
    accounts.acquire()
    signal.signal(signal.SIGTERM, lambda *_: accounts.release())
    start("worker", lambda: accounts.acquire()).join()


def serve(wait, has_handler=True):
    if has_handler:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    start("consumer", consume, daemon=True)
    print("ready", flush=True)
    wait()


def idle_event():
    serve(stop.wait)


def idle_without_a_handler():
    serve(stop.wait, has_handler=False)


def idle_join():
    serve(start("worker", stop.wait, daemon=True).join)


def idle_pause():
    serve(signal.pause)


def idle_sleep():
    serve(beat)


def idle_asyncio():
    import asyncio

    async def main():
        await asyncio.Event().wait()

    serve(lambda: asyncio.run(main()))


globals()[sys.argv[1]]()
