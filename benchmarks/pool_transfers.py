"""The memory that huge bodies and idle WebSockets add, with and without --reload.

python -m benchmarks.pool_transfers
"""

import argparse
import asyncio
import contextlib
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from websockets.asyncio.client import connect

from benchmarks.pool_support import scratch_project, total_pss

APP = """
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse, StreamingResponse
    from starlette.routing import Route, WebSocketRoute

    async def upload(request):
        return PlainTextResponse(str(sum([len(chunk) async for chunk in request.stream()])))

    async def download(request):
        async def chunks():
            for _ in range(request.path_params["megabytes"] * 10):
                yield b"x" * 100_000
        return StreamingResponse(chunks())

    async def echo(socket):
        await socket.accept()
        async for text in socket.iter_text():
            await socket.send_text(text)

    app = Starlette(
        routes=[
            Route("/", upload, methods=["POST"]),
            Route("/{megabytes:int}", download),
            WebSocketRoute("/", echo),
        ]
    )
"""
SERVERS = ["uvicorn", "shunter", "shunter --reload"]
MEGABYTE = b"x" * 10**6


def upload(server, megabytes):
    size = megabytes * len(MEGABYTE)
    body = (MEGABYTE for _ in range(megabytes))
    assert int(server.request("POST", "/", body, {"Content-Length": str(size)}).text) == size


def download_slowly(server, megabytes):
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", f"/{megabytes}")
        response = connection.getresponse()
        time.sleep(megabytes / 500)
        size = 0
        while chunk := response.read(len(MEGABYTE)):
            size += len(chunk)
            time.sleep(0.005)
    assert size == megabytes * len(MEGABYTE)


def hold_websockets(server, count):
    async def hold():
        url = f"ws://127.0.0.1:{server.port}/"
        sockets = [await connect(url, compression=None, proxy=None) for _ in range(count)]
        await asyncio.sleep(count / 1000)
        for socket in sockets:
            await socket.send("still there?")
            assert await socket.recv() == "still there?"
        await asyncio.gather(*(socket.close() for socket in sockets))

    asyncio.run(hold())


def added_memory(server, action, amount):
    """The peak above what the server needs after doing a little of the same."""
    action(server, 1)
    before = peak = total_pss(server)
    done = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(action, server, amount)
        work.add_done_callback(lambda _: done.set())
        while not done.wait(0.05):
            peak = max(peak, total_pss(server))
        work.result()
    return peak - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--websockets", type=int, default=2000)
    arguments = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2 * arguments.websockets + 1000), most))
    cases = {
        f"{arguments.megabytes} MB up": (upload, arguments.megabytes),
        f"{arguments.megabytes} MB down": (download_slowly, arguments.megabytes),
        f"{arguments.websockets} WebSockets": (hold_websockets, arguments.websockets),
    }
    print(f"{'MB added at the peak':22}" + "".join(f"{title:>18}" for title in cases))
    for name in SERVERS:
        program, *options = name.split()
        with scratch_project({"main.py": APP}) as project:
            server = project.serve("--no-access-log", *options, program=program)
            figures = [added_memory(server, *case) for case in cases.values()]
        print(f"{name:22}" + "".join(f"{figure:18.1f}" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
