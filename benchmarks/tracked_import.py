"""What ReloadingApp adds to an application's import, by the number of its modules.

python -m benchmarks.tracked_import
"""

import os
import statistics
import subprocess
import sys

from benchmarks.pool_support import scratch_project
from benchmarks.shop import shop

ROUNDS = 7
SMALL_MODULE = """
    import dataclasses, logging
    from parts.m{earlier} import LIMIT as EARLIER

    log = logging.getLogger(__name__)
    LIMIT = EARLIER + 1
    NAMES = {{"a": [1, 2], "b": [3]}}

    class Part:
        def size(self):
            return LIMIT

    def use():
        return Part().size()
"""
# Both have imported the server, and time all from then until the application could start.
PROGRAM = """
import asyncio, sys, time, shunter
async def main():
    began = time.perf_counter()
    if sys.argv[1] == "plain":
        import main
        print(time.perf_counter() - began)
        return
    events = asyncio.Queue()
    events.put_nowait({"type": "lifespan.startup"})
    async def send(event):
        print(time.perf_counter() - began, flush=True)
        sys.exit()
    await shunter.ReloadingApp("main:app")({"type": "lifespan"}, events.get, send)
asyncio.run(main())
"""


def small_modules(count):
    """With no library to import and next to nothing to do, they are the worst case."""
    files = {f"parts/m{n}.py": SMALL_MODULE.format(earlier=n - 1) for n in range(1, count)}
    main = "".join(f"import parts.m{n}\n" for n in range(count))
    main += "async def app(scope, receive, send): ...\n"
    return files | {"parts/__init__.py": "", "parts/m0.py": "LIMIT = 0", "main.py": main}


def seconds(project, way):
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", PROGRAM, way]
    return float(subprocess.run(command, cwd=project.root, env=env, capture_output=True).stdout)


def main():
    for count in (100, 1000):
        for name, files in {"the shop": shop(count // 4), "small": small_modules(count)}.items():
            with scratch_project(files) as project:
                seconds(project, "plain")  # writes the bytecode caches
                pairs = [
                    (seconds(project, "tracked"), seconds(project, "plain")) for _ in range(ROUNDS)
                ]
            tracked, plain = map(statistics.median, zip(*pairs, strict=True))
            print(
                f"{count:5} modules, {name:9} {tracked * 1000:6.0f} ms against {plain * 1000:6.0f}:"
                f" {statistics.median(a / b for a, b in pairs):.2f}"
            )


if __name__ == "__main__":
    main()
