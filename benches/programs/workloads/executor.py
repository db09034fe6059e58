"""Workload: batches of small tasks go through a ThreadPoolExecutor.

Usage: executor.py WORKERS MILLISECONDS
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from stopwatch import Stopwatch


def main(workers: int, milliseconds: int) -> None:
    numbers = range(4 * workers)
    expected = [str(number) for number in numbers]
    items = 0
    with ThreadPoolExecutor(workers) as pool:
        stopwatch = Stopwatch()
        while stopwatch.seconds() * 1000 < milliseconds:
            if list(pool.map(str, numbers)) != expected:
                sys.exit("a task gave the wrong result")
            items += len(numbers)
        stopwatch.report(items)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
