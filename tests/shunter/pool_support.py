"""An app to put the production pool through its paces, and clients that never retry."""

import ast
import contextlib
import http.client
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support import eventually, is_gone

# The start of an app whose routes are one function each, and that tests steer through files.
PRELUDE = """
    import asyncio, contextlib, os, random, time
    from starlette.applications import Starlette
    from starlette.responses import JSONResponse, StreamingResponse
    from starlette.routing import Route, WebSocketRoute
    import shunter

    routes = []

    def note(text):
        with open("journal", "a") as journal:
            journal.write(f"{text} {os.getpid()}\\n")

    async def until_exists(name):
        while not os.path.exists(name):
            await asyncio.sleep(0.01)

    def route(handler):
        async def endpoint(request):
            result = await handler(request)
            return result if callable(result) else JSONResponse(result)
        routes.append(Route(f"/{handler.__name__}", endpoint, methods=["GET", "POST"]))
        return handler
"""

APP = (
    PRELUDE
    + """
    from word import WORD

    ballast = []

    @route
    async def word(request):
        return WORD

    @route
    async def pid(request):
        return os.getpid()

    @route
    async def about(request):
        return {
            **{key: request.scope[key] for key in ("scheme", "root_path", "path", "client")},
            "state": request.state.opened_by,
            "pid": os.getpid(),
            "random": random.random(),
            "active": shunter.executor.active,
            "greeting": os.environ.get("GREETING"),
        }

    @route
    async def slow(request):
        note("slow")
        await until_exists("finish")
        return WORD

    @route
    async def block(request):
        note("block")
        while not os.path.exists("finish"): time.sleep(0.01)  # the blocking line
        return os.getpid()

    @route
    async def crash(request):
        os._exit(7)

    @route
    async def grow(request):
        ballast.append(b"x" * 200 * 2**20)

    @route
    async def leave(request):
        note("listening")
        while (await request.receive())["type"] != "http.disconnect":
            pass
        note("disconnect")

    @route
    async def events(request):
        async def ticks():
            while not os.path.exists("finish"):
                yield "data: tick\\n\\n"
                await asyncio.sleep(0.05)
            yield "data: done\\n\\n"
        return StreamingResponse(ticks(), media_type="text/event-stream")

    async def echo(socket):
        await socket.accept()
        async for _ in socket.iter_text():
            await socket.send_text(WORD)

    async def never_listens(socket):
        await socket.accept()
        await asyncio.Event().wait()

    routes += [WebSocketRoute("/ws", echo), WebSocketRoute("/deaf", never_listens)]

    @contextlib.asynccontextmanager
    async def lifespan(app):
        note("startup")
        yield {"opened_by": os.getpid()}
        note("shutdown")

    app = Starlette(routes=routes, lifespan=lifespan)
"""
)


def serve_pool(project, *arguments, word="WORD = 'v0'", **options):
    """`word` is the source of a module that the app imports: the place for a test's own code."""
    project.write({"main.py": APP, "word.py": word})
    return project.serve("--no-access-log", *arguments, **options)


def journal(project, event):
    """The process ids that have noted `event`, in order."""
    file = project.root / "journal"
    lines = [line.split() for line in file.read_text().splitlines()] if file.exists() else []
    return [int(pid) for name, pid in lines if name == event]


def workers(project):
    return [pid for pid in journal(project, "startup") if not is_gone(pid)]


def fetch(connection, path, method="GET"):
    connection.request(method, path)
    response = connection.getresponse()
    response.body = response.read()
    return response


class Load:
    """Clients that ask again and again on keep-alive connections."""

    def __init__(self, server, path="/word", method="GET"):
        self.bodies = []
        self.failures = []
        self._ask = (server, path, method)
        self._stop = threading.Event()

    def wait_for_more(self):
        enough = len(self.bodies) + 30
        eventually(lambda: len(self.bodies) >= enough)

    def _client(self):
        server, path, method = self._ask
        with contextlib.closing(server.connect()) as connection:
            while not self._stop.wait(0.002):
                try:
                    response = fetch(connection, path, method)
                except (OSError, http.client.HTTPException) as error:
                    self.failures.append(error)
                    connection.close()
                else:
                    (self.bodies if response.status == 200 else self.failures).append(response.body)

    @contextlib.contextmanager
    def losing_nothing(self):
        with ThreadPoolExecutor(4) as pool:
            clients = [pool.submit(self._client) for _ in range(4)]
            try:
                self.wait_for_more()
                yield self
                self.wait_for_more()
            finally:
                self._stop.set()
        for client in clients:
            client.result()
        assert self.failures == []


@contextlib.contextmanager
def in_background(function, *arguments):
    """A future, which a failing test does not wait for."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool.submit(function, *arguments)
    finally:
        pool.shutdown(wait=False)


def answers_of_both_workers(server):
    """Of cold_start.MAIN. Connections that stay open are spread over the workers."""
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(contextlib.closing(server.connect())) for _ in range(8)]
        return [*map(ast.literal_eval, {fetch(it, "/").body.decode() for it in connections})]
