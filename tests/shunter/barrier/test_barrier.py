"""shunter.barrier(): no other execution runs in any worker."""

import contextlib
import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.sync.client import connect

from tests.shunter.pool_support import PRELUDE, fetch, in_background, journal
from tests.support import eventually

APP = (
    PRELUDE
    + """
    @contextlib.contextmanager
    def marked(name):
        os.mkdir(name)
        try:
            yield
        finally:
            os.rmdir(name)

    def marks(prefix):
        return [name for name in os.listdir() if name.startswith(prefix)]

    @route
    async def work(request):
        with marked(f"busy-{os.urandom(8).hex()}"):
            before = marks("held")
            await asyncio.sleep(0.002)
            return before + marks("held")

    @route
    async def migrate(request):
        async with shunter.barrier():
            with marked("held"):
                before = marks("busy")
                await asyncio.sleep(0.005)
                return before + marks("busy")

    @route
    async def hold(request):
        try:
            async with shunter.barrier(timeout=float(request.query_params.get("timeout", 30))):
                with marked("held"):
                    note("holding")
                    await until_exists("release")
        except TimeoutError as error:
            return str(error)

    @route
    async def start_thread(request):
        def job():
            with shunter.executor.wrap(fresh=True):
                note("job")
                while not os.path.exists("finish"):
                    time.sleep(0.005)
        import threading
        threading.Thread(target=job, daemon=True).start()

    @route
    async def parent(request):
        note("parent")
        while shunter.executor._gate is None:
            await asyncio.sleep(0.005)
        return await shunter.executor.create_task(asyncio.sleep(0, "child"))

    @route
    async def nested(request):
        def in_thread():
            with shunter.executor.wrap(fresh=True), shunter.barrier():
                return "inside"
        async with shunter.barrier():
            return await asyncio.to_thread(in_thread)

    @route
    async def blocking(request):
        def in_thread():
            with shunter.barrier():
                return "thread"
        try:
            in_thread()
        except RuntimeError as error:
            return [str(error), await asyncio.to_thread(in_thread)]

    async def echo(socket):
        await socket.accept()
        async for _ in socket.iter_text():
            await socket.send_json(marks("held"))

    @contextlib.asynccontextmanager
    async def lifespan(app):
        if "MIGRATE" in os.environ:
            await migrate(None)
        note("startup")
        yield

    app = Starlette(routes=[*routes, WebSocketRoute("/ws", echo)], lifespan=lifespan)
    wrapped = shunter.ExecutorMiddleware(app)
"""
)


def serve(project, mode="production", **options):
    project.write({"main.py": APP})
    if mode == "uvicorn":
        return project.serve("--no-access-log", app="main:wrapped", program="uvicorn", **options)
    reload = ["--reload"] if mode == "reload" else []
    return project.serve("--no-access-log", "--workers", 2, *reload, **options)


@pytest.fixture(params=["production", "reload", "uvicorn"])
def server(project, request):
    return serve(project, request.param)


def test_barriers_overlap_neither_requests_nor_each_other(server):
    done = threading.Event()

    def ask(path, enough):
        seen = []
        with contextlib.closing(server.connect()) as connection:
            while not enough(seen):
                seen.append(json.loads(fetch(connection, path).body))
        return seen

    with ThreadPoolExecutor(7) as pool:
        clients = [pool.submit(ask, "/work", lambda s: s and done.is_set()) for _ in range(4)]
        callers = [pool.submit(ask, "/migrate", lambda s: len(s) == 10) for _ in range(3)]
        try:
            assert [caller.result() for caller in callers] == [[[]] * 10] * 3
        finally:
            done.set()
    assert not any(overlap for client in clients for overlap in client.result())


def test_a_barrier_waits_for_threads_and_holds_messages_but_not_for_idle_sockets(project, server):
    with connect(f"ws://127.0.0.1:{server.port}/ws") as socket:
        server.get("/start_thread")
        eventually(lambda: journal(project, "job"))
        assert "still running after 0.2 s" in server.get("/hold?timeout=0.2").json()
        assert server.get("/work").json() == []

        project.write({"finish": ""})
        with in_background(server.get, "/hold") as holder:
            eventually(lambda: journal(project, "holding"))
            socket.send("is it held?")
            with pytest.raises(TimeoutError):
                socket.recv(0.2)
            project.write({"release": ""})
            assert socket.recv(30) == "[]"
            assert holder.result(30).json() is None


@pytest.mark.parametrize("mode", ["production", "reload"])
def test_a_barrier_ends_with_its_callers_death(project, mode):
    server = serve(project, mode)
    with in_background(server.get, "/hold"):
        (holder,) = eventually(lambda: journal(project, "holding"))
        (project.root / "held").rmdir()
        os.kill(holder, signal.SIGKILL)
    eventually(lambda: len(journal(project, "startup")) == 3)
    assert server.get("/work").json() == server.get("/migrate").json() == []


def test_a_worker_that_joins_during_a_barrier_is_held_too(project):
    server = serve(project)
    with in_background(server.get, "/hold"):
        (holder,) = eventually(lambda: journal(project, "holding"))
        (other,) = set(journal(project, "startup")) - {holder}
        os.kill(other, signal.SIGKILL)
        eventually(lambda: len(journal(project, "startup")) == 3)
        with in_background(server.get, "/work") as held:
            with pytest.raises(TimeoutError):
                held.result(0.3)
            project.write({"release": ""})
            assert held.result(30).json() == []


def test_children_of_the_holder_and_of_those_it_waits_for_are_let_in(project):
    server = serve(project)
    with in_background(server.get, "/parent") as parent:
        eventually(lambda: journal(project, "parent"))
        assert server.get("/nested").json() == "inside"
        assert parent.result(30).json() == "child"


def test_workers_take_turns_at_startup_and_a_blocking_barrier_needs_a_thread(project):
    server = serve(project, env={"MIGRATE": "1"})
    refusal, result = server.get("/blocking").json()
    assert "use `async with`" in refusal
    assert result == "thread"
