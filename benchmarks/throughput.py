"""Requests a second, with the servers taking turns. Needs wrk.

python -m benchmarks.throughput [hello] [connections] [cpu]
"""

import argparse
import re
import statistics
import subprocess

from benchmarks.pool_support import scratch_project

APP = """
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse
    from starlette.routing import Route

    async def hello(request):
        return PlainTextResponse("hello")

    async def compute(request):
        return PlainTextResponse(str(sum(n * n for n in range(100_000))))

    app = Starlette(routes=[Route("/", hello), Route("/compute", compute)])
"""
SERVERS = {
    "uvicorn": "uvicorn --no-access-log",
    "shunter": "shunter --no-access-log",
    "shunter --reload": "shunter --no-access-log --reload",
    "granian": "granian --interface asgi",
    "shunter, 2 workers": "shunter --no-access-log --workers 2",
    "uvicorn, 2 workers": "uvicorn --no-access-log --workers 2",
}
# A title, the path, wrk's options, and the servers. Ratios are to the first server.
CASES = {
    "hello": (
        "A one-line route, 32 keep-alive connections",
        "/",
        ["-c32"],
        ["uvicorn", "shunter", "shunter --reload", "granian"],
    ),
    "connections": (
        "The same route, a new connection for each request",
        "/",
        ["-c32", "-H", "Connection: close"],
        ["uvicorn", "shunter", "uvicorn, 2 workers", "shunter, 2 workers"],
    ),
    "cpu": (
        "A CPU-bound route, 4 keep-alive connections",
        "/compute",
        ["-c4"],
        ["shunter", "shunter, 2 workers", "uvicorn", "uvicorn, 2 workers"],
    ),
}


def rate(name, path, options, seconds):
    program, *arguments = SERVERS[name].split()
    with scratch_project({"main.py": APP}) as project:
        server = project.serve(*arguments, program=program)
        if "--workers" in arguments:
            server.wait_for_log("Application startup complete", 2)
        assert server.get(path).status == 200
        load = ["wrk", "-t1", f"-d{seconds}s", *options, server.url + path]
        output = subprocess.run(load, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output, output
    assert "Socket errors" not in output, output
    return float(re.findall(r"Requests/sec:\s+(\S+)", output)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="|".join(CASES))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    arguments = parser.parse_args()
    for case in arguments.cases:
        title, path, options, names = CASES[case]
        rounds = [
            {name: rate(name, path, options, arguments.seconds) for name in names}
            for _ in range(arguments.rounds)
        ]
        print(f"{title}: median requests a second (range), and ratio to {names[0]}")
        base = statistics.median(each[names[0]] for each in rounds)
        for name in names:
            rates = [each[name] for each in rounds]
            median, spread = statistics.median(rates), f"({min(rates):,.0f} to {max(rates):,.0f})"
            print(f"  {name:20}{median:9,.0f} {spread:20}{median / base:5.2f}", flush=True)


if __name__ == "__main__":
    main()
