"""The tests' random kills, for much longer: `python -m benchmarks.ractors_soak [SEED [KILLS]]`."""

import sys
import time

import psutil

from tests.ractor_core import stress


def census():
    main = psutil.Process()
    return ", ".join(
        f"{name} {process.num_fds()} descriptors and {process.memory_info().rss // 2**20} MB"
        for name, process in (("main", main), ("keeper", main.children()[0]))
    )


def main(seed=1, kills=2000):
    stress.run(seed, kills=50)
    print(f"before: {census()}")
    started = time.perf_counter()
    messages = stress.run(seed, kills)
    print(f"{kills} kills, {messages} sound messages, {time.perf_counter() - started:.0f} s")
    print(f"after: {census()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
