"""Times the measured part of a Python workload, and prints the line that the runner reads."""

import resource
import time


def cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


class Stopwatch:
    def __init__(self) -> None:
        self.cpu_began = cpu_seconds()
        self.began = time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def report(self, items: int) -> None:
        seconds = self.seconds()
        cpus = (cpu_seconds() - self.cpu_began) / seconds
        print(f"{items / seconds:.0f} items/sec on {cpus:.3f} CPUs")
