"""Total memory and time to be ready, with 4 workers on a mid-sized app.

python -m benchmarks.pool_memory
"""

import argparse
import statistics
import time

from benchmarks.pool_support import scratch_project, total_pss
from benchmarks.shop import shop

WORKERS = 4
SERVERS = ["uvicorn", "shunter", "shunter --preload-app"]


def measure(project, name):
    program, *arguments = name.split()
    began = time.perf_counter()
    server = project.serve("--workers", WORKERS, "--no-access-log", *arguments, program=program)
    assert server.get("/f3/mark").status == 200
    first_reply = time.perf_counter() - began
    server.wait_for_log("Application startup complete", WORKERS)
    all_ready = time.perf_counter() - began
    for _ in range(400):
        assert server.get("/f3/mark").status == 200
    memory = total_pss(server)
    server.stop()
    return memory, first_reply, all_ready


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=40)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with scratch_project(shop(arguments.features)) as project:
        measure(project, "uvicorn")  # Writes the bytecode caches.
        rounds = [[measure(project, name) for name in SERVERS] for _ in range(arguments.rounds)]

    medians = [
        [statistics.median(figure) for figure in zip(*runs, strict=True)]
        for runs in zip(*rounds, strict=True)
    ]
    print(f"{'median (to uvicorn)':22}{'PSS, MB':>16}{'first reply, s':>16}{'all ready, s':>16}")
    for name, figures in zip(SERVERS, medians, strict=True):
        pairs = zip(figures, medians[0], strict=True)
        print(f"{name:22}" + "".join(f"{own:9.2f} ({own / peer:4.2f})" for own, peer in pairs))


if __name__ == "__main__":
    main()
