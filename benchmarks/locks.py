"""How long /debug/locks takes on a stuck server: `python -m benchmarks.locks`.

Each case has a new server, so its first page also pays for loading the template.
"""

import select
import tempfile
import time
from pathlib import Path

from tests.shunter.locks.stuck_app import sites
from tests.support import Project

TARGET_SECONDS = 0.5
ROUNDS = 3
# Asking the page whether the requests have arrived would spoil its first answer.
SETTLING_SECONDS = 1.0
FORMATS = {"HTML": "text/html", "text": "text/plain", "JSON": "application/json"}

# The requests that get the server stuck, and what every answer must then show.
CASES = {
    "idle (the peer)": ([], "idle"),
    "interlock deadlocked": (["/join"], "child.join()"),
    "thread pool full": (["/thread"] * 43, "never.wait()"),
    "loop blocked in sleep": (["/sleep"], "time.sleep(60)"),
    "GIL held by C code": (["/regex"], "re.match("),
    "1,000 waiting requests": (["/wait/stock"] * 1000, "wait_for_stock"),
    "1,000 behind a deadlock": (["/refund", *["/sell"] * 999], "in the same order"),
}
CROWDED = [name for name, (paths, _) in CASES.items() if len(paths) == 1000]


def seconds_to_answer(site, accept, evidence):
    started = time.perf_counter()
    answer = site.text(accept)
    seconds = time.perf_counter() - started
    assert evidence in answer, answer
    return seconds


def measure(folder, mode, paths, evidence):
    """The first page's time, and then the worst of some rounds in each format."""
    with sites(Project(folder)) as start:
        site = start(mode)
        unanswered = select.poll()
        for path in paths:
            unanswered.register(site.begin(path), select.POLLIN)
        time.sleep(SETTLING_SECONDS)
        times = [seconds_to_answer(site, FORMATS["HTML"], evidence)]
        for accept in FORMATS.values():
            times.append(max(seconds_to_answer(site, accept, evidence) for _ in range(ROUNDS)))
        assert not unanswered.poll(0), "the server was not stuck"
        return times


def main():
    columns = "".join(f"{name:>12}" for name in ("first HTML", *FORMATS))
    print(f"{'':38}{columns}  worst / target of {TARGET_SECONDS:g} s")
    with tempfile.TemporaryDirectory() as folder:
        runs = [(name, "reload", case) for name, case in CASES.items()]
        runs += [(f"{name}, no --reload", "production", CASES[name]) for name in CROWDED]
        for number, (name, mode, case) in enumerate(runs):
            times = measure(Path(folder, f"case{number}"), mode, *case)
            figures = "".join(f"{seconds * 1000:9.0f} ms" for seconds in times)
            print(f"{name:38}{figures}  {max(times) / TARGET_SECONDS:.2f}", flush=True)


if __name__ == "__main__":
    main()
