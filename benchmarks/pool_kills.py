"""Kill workers under load: whose requests are lost, and what is left behind?

python -m benchmarks.pool_kills
"""

import argparse
import contextlib
import http.client
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.pool_support import family, scratch_project
from tests.shunter.pool_support import APP, fetch, workers
from tests.support import eventually

WORKERS = 3
CLIENTS = 8
# Clients reconnect now and then, so that replacements get connections too.
REQUESTS_PER_CONNECTION = 200


def client(server, stop, served, lost):
    """Notes for each lost request when it failed, and which worker its connection was known on."""
    while not stop.is_set():
        worker = None
        with contextlib.closing(server.connect()) as connection:
            try:
                for _ in range(REQUESTS_PER_CONNECTION):
                    worker = int(fetch(connection, "/pid").body)
                    served.append(worker)
                    time.sleep(0.002)
            except (OSError, http.client.HTTPException):
                lost.append((worker, time.monotonic()))


def footprint(server):
    time.sleep(1)
    processes = family(server)
    return {
        "processes": len(processes),
        "threads": sum(process.num_threads() for process in processes),
        "descriptors": sum(process.num_fds() for process in processes),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills = parser.parse_args().kills
    served, lost, killed_at, stop = [], [], {}, threading.Event()
    with scratch_project({"main.py": APP, "word.py": "WORD = 0"}) as project:
        server = project.serve("--workers", WORKERS, "--no-access-log")
        before = footprint(server)
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(client, server, stop, served, lost) for _ in range(CLIENTS)]
            try:
                for _ in range(kills):
                    victim = random.choice(workers(project))
                    killed_at[victim] = time.monotonic()
                    os.kill(victim, signal.SIGKILL)
                    eventually(lambda: len(set(workers(project)) - killed_at.keys()) == WORKERS)
            finally:
                stop.set()
        for each in clients:
            each.result()
        after = footprint(server)

    def on_killed_worker(worker, failed_at):
        # A connection that had no reply yet can be placed only by when it failed.
        moments = killed_at.values() if worker is None else [killed_at.get(worker, -1)]
        return any(0 <= failed_at - moment < 0.2 for moment in moments)

    bystanders = sum(not on_killed_worker(*request) for request in lost)
    print(f"{kills} kills, {len(served):,} requests served, {len(lost)} lost")
    print(f"lost on connections of other workers: {bystanders}")
    for name in before:
        print(f"{name}: {before[name]} before, {after[name]} after")


if __name__ == "__main__":
    main()
