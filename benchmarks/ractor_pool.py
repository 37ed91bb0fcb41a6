"""Pool beside ProcessPoolExecutor and loky: `python -m benchmarks.ractor_pool`.

Each figure is the best of several rounds, taken in turns with the others'.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import loky

from ractor_core import Pool

WORKERS = 2
SUBMITS = 1000


def double(number):
    return 2 * number


def submit_to_result(pool):
    times = []
    for number in range(SUBMITS):
        started = time.perf_counter()
        pool.submit(double, number).result()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def whole_map(items, chunksize):
    def measure(pool):
        started = time.perf_counter()
        total = sum(pool.map(double, range(items), chunksize=chunksize))
        seconds = time.perf_counter() - started
        assert total == items * (items - 1)
        return seconds

    return measure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=100_000, help="how many to map")
    items = parser.parse_args().items
    # What, how, in how many rounds, and the most that Pool may take of each peer's time.
    cases = [
        ("submit to result", submit_to_result, 5, (0.4, None)),
        (f"map of {items:,}, chunksize 1", whole_map(items, 1), 1, (1, 1)),
        (f"map of {items:,}, chunksize 100", whole_map(items, 100), 5, (1, 1)),
        (f"map of {items:,}, chunksize 1000", whole_map(items, 1000), 9, (1, 1)),
    ]
    missed = False
    with contextlib.ExitStack() as stack:
        pools = {
            "Pool": Pool(WORKERS),
            "ProcessPoolExecutor": ProcessPoolExecutor(
                WORKERS, multiprocessing.get_context("forkserver")
            ),
            "loky": loky.ProcessPoolExecutor(WORKERS),
        }
        for pool in pools.values():
            list(stack.enter_context(pool).map(time.sleep, [0.2] * WORKERS))  # Starts the workers.
        for what, measure, count, targets in cases:
            rounds = [[measure(pool) for pool in pools.values()] for _ in range(count)]
            ours, *peers = map(min, zip(*rounds, strict=True))
            print(f"{what}: Pool {ours * 1000:.3f} ms")
            for name, theirs, target in zip(list(pools)[1:], peers, targets, strict=True):
                goal = f" (target {target})" if target else ""
                print(f"    {ours / theirs:.2f} of {name}'s {theirs * 1000:.3f} ms{goal}")
                missed |= bool(target and ours / theirs > target)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
