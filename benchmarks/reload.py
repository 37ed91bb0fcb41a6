"""What reloading costs: the time from a save to the new answer, and what it takes meanwhile.

python -m benchmarks.reload [latency] [overhead] [endurance] [--features 400]
"""

import argparse
import contextlib
import http.client
import shutil
import statistics
import sys
import textwrap
import time
from pathlib import Path

from benchmarks.pool_support import family, scratch_project, total_pss
from benchmarks.shop import LEAF, PROBE, ROOT, shop

SERVERS = {
    "shunter": ["--reload"],
    "uvicorn": ["--reload"],
    "uvicorn-hmr": ["--host", "127.0.0.1"],
}


def wait_for_answer(server, path, mark, *, limit=30, pause=0.01):
    """Seconds until an answer has the mark, and how many were stale or failed before."""
    began, wrong = time.perf_counter(), 0
    while time.perf_counter() - began < limit:
        with contextlib.suppress(OSError, http.client.HTTPException):
            if mark in server.get(path).text:
                return time.perf_counter() - began, wrong
        wrong += 1
        time.sleep(pause)
    raise TimeoutError(f"no answer had {mark} within {limit} s:\n{server.log}")


def save_and_wait(project, server, files, path, mark):
    project.write({path: files[path].replace('"v0"', f'"{mark}"')})
    return wait_for_answer(server, PROBE, f'"{mark}"')


@contextlib.contextmanager
def serving(files, program, *arguments):
    with scratch_project(files) as project:
        server = project.serve(*arguments, program=program)
        server.get(PROBE)
        time.sleep(2)
        yield project, server


def latency(files):
    medians = {}
    for program, arguments in SERVERS.items():
        if not shutil.which(program, path=Path(sys.executable).parent):
            print(f"{program} is not installed")
            continue
        with serving(files, program, *arguments) as (project, server):
            for kind, path in {"leaf": LEAF, "root": ROOT}.items():
                results = []
                for number in range(7):
                    time.sleep(1.2)
                    results.append(save_and_wait(project, server, files, path, f"{kind}{number}"))
                median = medians[program, kind] = statistics.median(it for it, _ in results)
                print(
                    f"{program:12} {kind} edit {median * 1000:6.0f} ms,"
                    f" {sum(wrong for _, wrong in results):3} stale or failed answers;"
                    f" shunter takes {medians['shunter', kind] / median:.3f} of that"
                )


def request_time(server):
    times = []
    with contextlib.closing(server.connect()) as connection:
        for _ in range(1000):
            began = time.perf_counter()
            connection.request("GET", PROBE)
            connection.getresponse().read()
            times.append(time.perf_counter() - began)
    return statistics.median(times) * 1000


def overhead(files):
    with serving(files, "uvicorn", "--no-access-log") as (_, server):
        plain = request_time(server)
    with serving(files, "shunter", "--reload", "--no-access-log") as (_, server):
        ours = request_time(server)
        print(f"a request: {ours:.2f} ms against uvicorn's {plain:.2f} ms ({ours - plain:+.2f} ms)")
        processes = family(server)
        before = sum(sum(each.cpu_times()[:2]) for each in processes)
        time.sleep(20)
        used = sum(sum(each.cpu_times()[:2]) for each in processes) - before
        print(f"idle: {used / 20:.2%} of a core")


def endurance(files):
    def census():
        time.sleep(2)
        processes = family(server)
        threads = sum(each.num_threads() for each in processes)
        descriptors = sum(each.num_fds() for each in processes)
        return (
            f"{total_pss(server):.0f} MB, {len(processes)} processes, {threads} threads,"
            f" {descriptors} descriptors"
        )

    with serving(files, "shunter", "--reload", "--no-access-log") as (project, server):
        for number in range(1, 501):
            # Bodies and statements in turn, all over the shop, and now and then its root.
            path = LEAF.replace("f3", f"f{number % 7 + 1}") if number % 25 else ROOT
            added = f"\nADDED = {number // 14}\n"
            project.write({path: textwrap.dedent(files[path]).replace("v0", f"m{number}") + added})
            answer = server.get(f"/f{number % 7 + 1}/mark").text
            assert f"m{number}" in answer, answer
            if number in (50, 250, 500):
                print(f"after {number:3} reloads: {census()}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (latency, overhead, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--features", type=int, default=40)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](shop(options.features))
