"""An application with many ways to get stuck, and the means to drive it, for /debug/locks."""

import contextlib
import os
import signal
import socket

from tests.support import eventually

TOKEN = "open-sesame"
BEARER = {"Authorization": f"Bearer {TOKEN}"}

MAIN = """
    import asyncio
    import os
    import re
    import sys
    import threading
    import time

    import shunter
    from fastapi import FastAPI, Request, WebSocket
    from fastapi.responses import StreamingResponse
    from ractor_core import Ractor

    app = FastAPI()
    never = threading.Event()
    loaded = []


    def load_user():
        with shunter.executor.wrap(), shunter.interlock.loading():
            loaded.append("User")


    @app.get("/")
    async def home():
        return {"pid": os.getpid(), "loaded": loaded}


    @app.get("/join")
    def join():
        child = threading.Thread(target=load_user, name="loader", daemon=True)
        child.start()
        child.join()
        return loaded


    @app.get("/permit")
    def permit():
        child = threading.Thread(target=load_user, name="loader", daemon=True)
        child.start()
        with shunter.interlock.permit_concurrent_loads():
            child.join()
        return loaded


    @app.get("/permit-on-the-loop")
    async def permit_on_the_loop():
        return permit()


    async def wait_for_stock():
        await asyncio.Event().wait()


    @app.get("/wait/{name:path}")
    async def wait(request: Request):
        kept = [request.url.query, request.headers.get("cookie")]
        await wait_for_stock()
        return kept


    stock, till = asyncio.Lock(), asyncio.Lock()
    both = asyncio.Barrier(2)


    @app.get("/sell")
    async def sell():
        async with stock:
            await both.wait()
            async with till:
                pass


    @app.get("/refund")
    async def refund():
        async with till:
            await both.wait()
            async with stock:
                pass


    def price():
        return Ractor.receive()


    @app.get("/ractor")
    async def ractor():
        return await Ractor(price, name="pricer").avalue()


    @app.websocket("/socket")
    async def idle(socket: WebSocket):
        await socket.accept()
        await asyncio.Queue().get()


    @app.get("/stream")
    async def stream():
        async def events():
            yield "hello"
            await asyncio.Queue().get()

        return StreamingResponse(events())


    @app.get("/thread")
    def thread():
        never.wait()


    @app.get("/sleep")
    async def sleep():
        time.sleep(60)


    @app.get("/regex")
    def regex():
        re.match(r"(a+)+$", "a" * 64 + "!")


    @app.get("/pdb")
    async def debug():
        import pdb

        pdb.Pdb(stdin=open(os.pipe()[0]), stdout=sys.stdout, nosigint=True).set_trace()
        return "continued"


    @app.get("/debug/locks")
    async def own_page():
        return "the app's own"


    plain = shunter.DebugLocksMiddleware(shunter.ExecutorMiddleware(app))
"""

MODES = {
    "reload": (["--reload"], {}),
    "production": (["--debug-token", TOKEN], {}),
    "uvicorn": ([], {"program": "uvicorn", "app": "main:plain"}),
}


class Site:
    """A server of that application."""

    def __init__(self, server):
        self.server = server
        self.clients = []

    def begin(self, path, headers=""):
        """Send a request and leave it open."""
        client = socket.create_connection(("127.0.0.1", self.server.port))
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n".encode())
        self.clients.append(client)
        return client

    def text(self, accept="*/*"):
        return self.server.get("/debug/locks", {"Accept": accept, **BEARER}).text

    def workers(self):
        return self.server.get("/debug/locks?format=json", BEARER).json()["workers"]

    def worker_that(self, condition):
        return eventually(lambda: next(filter(condition, self.workers()), None))

    def worker_with_status(self, status):
        return self.worker_that(lambda worker: worker["status"] == status)


@contextlib.contextmanager
def sites(project):
    """Gives a function that starts a Site. A stuck server is killed, not waited for."""
    started = []

    def start(mode, *arguments, env=None):
        project.write({"main.py": MAIN})
        options, how = MODES[mode]
        started.append(Site(project.serve(*options, *arguments, env=env, **how)))
        assert started[-1].server.get("/").status == 200
        return started[-1]

    try:
        yield start
    finally:
        for site in started:
            os.killpg(site.server.process.pid, signal.SIGKILL)
            for client in site.clients:
                client.close()
