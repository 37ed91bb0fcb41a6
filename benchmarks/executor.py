"""What an execution and a running hold cost, beside ActiveSupport's. Needs ruby-activesupport."""

import asyncio
import json
import subprocess
import sys
import time
import timeit
from pathlib import Path

from executor import Executor
from interlock import Interlock
from shunter import ExecutorMiddleware

CALLS = 10_000
ROUNDS = 50


def best(statement, **names):
    timer = timeit.Timer(statement, timer=time.thread_time, globals=names)
    return min(timer.repeat(ROUNDS, CALLS)) / CALLS


def active_support():
    script = Path(__file__).with_name("executor_peer.rb")
    try:
        return json.loads(subprocess.check_output(["ruby", script, str(CALLS), str(ROUNDS)]))
    except (FileNotFoundError, subprocess.CalledProcessError):
        sys.exit("This needs Ruby and ActiveSupport (Debian: apt install ruby-activesupport).")


async def best_request(app):
    scope = {"type": "http", "method": "GET", "path": "/", "server": ("127.0.0.1", 8000)}
    rounds = []
    for _ in range(ROUNDS):
        began = time.thread_time()
        for _ in range(CALLS):
            await app(scope, None, None)
        rounds.append(time.thread_time() - began)
    return min(rounds) / CALLS


async def empty_app(scope, receive, send):
    pass


def main():
    peer = active_support()
    executor = Executor()
    executor.to_run(lambda: None)
    executor.to_complete(lambda: None)
    wrap = best("with executor.wrap(): pass", executor=executor)
    running = best("with guard.running(): pass", guard=Interlock())
    for name, ours, theirs, target in (
        ("wrap() with two callbacks", wrap, peer["wrap"], 0.5),
        ("uncontended running()", running, peer["running"], 1.0),
    ):
        print(
            f"{name}: {ours * 1e6:.2f} µs, ActiveSupport {theirs * 1e6:.2f} µs,"
            f" ratio {ours / theirs:.2f} (target: at most {target})"
        )
    bare = asyncio.run(best_request(empty_app))
    for name, interlock in (("no interlock", None), ("an interlock", Interlock())):
        wrapped = asyncio.run(best_request(ExecutorMiddleware(empty_app, Executor(interlock))))
        print(f"ExecutorMiddleware with {name} adds {(wrapped - bare) * 1e6:.2f} µs to a request")


if __name__ == "__main__":
    main()
