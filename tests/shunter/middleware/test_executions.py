import asyncio
import contextlib
import itertools
import json
import socket

import pytest
from websockets.sync.client import connect

from executor import Executor
from interlock import Interlock, Lock
from shunter import ExecutorMiddleware
from tests.interlock.support import Holder, awaiting, in_loop, is_free, until_awaiting, visit
from tests.support import eventually

APP = """
    import asyncio, itertools, threading
    import shunter
    from fastapi import BackgroundTasks, FastAPI, WebSocket, WebSocketDisconnect
    from fastapi.responses import StreamingResponse
    from shunter import executor

    events = []
    go_on = asyncio.Event()
    number = executor.local(itertools.count().__next__, lambda n: events.append(f"close {n}"))
    executor.on_error(lambda error: events.append(repr(error)))
    app = FastAPI()
    app.add_middleware(shunter.ExecutorMiddleware)

    @app.middleware("http")
    async def in_a_child_task(request, call_next):
        return await call_next(request)

    app.add_middleware(shunter.ExecutorMiddleware)

    @app.get("/events")
    def read_events():
        return events

    @app.get("/stream")
    def stream(tasks: BackgroundTasks):
        tasks.add_task(lambda: events.append(f"background {number.get()}"))
        return StreamingResponse(str(number.get()) for _ in range(3))

    @app.get("/endless")
    def endless():
        async def chunks():
            while True:
                yield str(number.get())
                await asyncio.sleep(0.01)
        return StreamingResponse(chunks())

    @app.get("/lingers")
    async def lingers(tasks: BackgroundTasks):
        tasks.add_task(go_on.wait)
        return f"number {number.get()}"

    @app.get("/go-on")
    async def let_go():
        go_on.set()

    @app.get("/fails")
    def fails():
        raise ValueError(number.get())

    @app.get("/joins")
    def joins():
        seen = []
        def look():
            while not seen:
                for owner in shunter.interlock.snapshot():
                    if "child.join()" in [frame.line for frame in owner.stack]:
                        seen.append(owner.label)
        child = threading.Thread(target=look)
        child.start()
        child.join()
        return seen

    @app.websocket("/socket")
    async def echo(socket: WebSocket):
        await socket.accept()
        await socket.send_json(number.get())
        try:
            while True:
                await socket.receive_text()
                await socket.send_json(number.get())
        except WebSocketDisconnect:
            events.append(f"left {number.get()}")

    @app.get("/owners")
    def owners():
        return [owner.label for owner in shunter.interlock.snapshot()]
"""


@pytest.fixture
def server(project):
    project.write({"main.py": APP})
    return project.serve(program="uvicorn")


def wait_for_events(server, expected):
    eventually(lambda: len(server.get("/events").json()) >= len(expected))
    assert server.get("/events").json() == expected


def test_an_execution_spans_the_whole_request_and_completes_once_however_it_ends(server):
    assert server.get("/stream").text == "000"
    wait_for_events(server, expected := ["background 0", "close 0"])
    assert server.get("/fails").status == 500
    wait_for_events(server, expected := [*expected, "ValueError(1)", "close 1"])
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", "/endless")
        with connection.getresponse() as response:
            assert response.read(1) == b"2"
    wait_for_events(server, [*expected, "close 2"])
    assert server.get("/joins?secret=1").json() == ["GET /joins"]


def test_nothing_leaks_between_requests_on_one_connection(server):
    received = b""
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(b"GET /lingers HTTP/1.1\r\nHost: localhost\r\n\r\n" * 3)
        while received.count(b'"') < 6:
            received += connection.recv(4096)
    assert received.split(b'"')[1::2] == [b"number 0", b"number 1", b"number 2"]
    assert server.get("/owners").json() == ["GET /lingers"] * 3 + ["GET /owners"]
    server.get("/go-on")
    wait_for_events(server, ["close 0", "close 1", "close 2"])


def test_each_websocket_message_has_its_own_execution_and_an_idle_socket_none(server):
    with connect(f"ws://127.0.0.1:{server.port}/socket", proxy=None) as client:
        numbers = [json.loads(client.recv())]
        for _ in range(2):
            client.send("hello")
            numbers.append(json.loads(client.recv()))
        assert numbers == [0, 1, 2]
        assert server.get("/owners").json() == ["GET /owners"]
    wait_for_events(server, ["close 0", "close 1", "close 2", "left 3", "close 3"])


def scope_of(kind, server=("127.0.0.1", 80)):
    return {"type": kind, "method": "GET", "path": "/", "server": server}


@pytest.mark.parametrize("interlock", [None, Interlock()])
@in_loop
async def test_with_no_callbacks_a_request_still_has_locals_and_errors(interlock):
    executor, events = Executor(interlock), []
    value = executor.local(lambda: "made", events.append)
    executor.on_error(lambda error: events.append(type(error)))

    async def app(scope, receive, send):
        events.append(executor.active)
        if receive:
            value.get()
        if send:
            raise KeyError

    wrapped = ExecutorMiddleware(app, executor)
    await wrapped(scope_of("lifespan"), None, None)
    await wrapped(scope_of("http"), None, None)
    await wrapped(scope_of("http"), True, None)
    with pytest.raises(KeyError):
        await wrapped(scope_of("http"), None, True)
    assert events == [False, True, True, "made", True, KeyError]
    assert not executor.active
    assert not executor._live


@in_loop
async def test_inside_an_execution_that_is_no_requests_it_does_nothing():
    executor = Executor()
    value, seen = executor.local(object), []

    async def app(scope, receive, send):
        seen.append(value.get())

    async with executor.wrap():
        await ExecutorMiddleware(app, executor)(scope_of("http"), None, None)
        assert seen == [value.get()]


@in_loop
async def test_an_in_process_request_passes_a_waiting_unload_and_the_servers_next_does_not():
    gate, events, later = Interlock(), [], []

    async def app(scope, receive, send):
        events.append(receive)
        if receive == "first":
            later.append(asyncio.wrap_future(visit(gate.unloading())))
            awaiting(gate, "unloading")
            await asyncio.create_task(wrapped(scope_of("http", ("test", None)), "inner", None))
            later.append(asyncio.create_task(wrapped(scope_of("http"), "next", None)))
            await until_awaiting(gate, "running")
            events.append("first ends")

    wrapped = ExecutorMiddleware(app, Executor(gate))
    await wrapped(scope_of("http"), "first", None)
    await asyncio.gather(*later)
    assert events == ["first", "inner", "first ends", "next"]


class Socket:
    """Serves one socket to a handler, which is given `receive` once it has connected."""

    def __init__(self, handler):
        self.gate = Interlock()
        self.executor = Executor(self.gate)
        self.closed = []
        self.number = self.executor.local(itertools.count().__next__, self.closed.append)
        self.incoming = asyncio.Queue()
        self.incoming.put_nowait("connect")

        async def app(scope, receive, send):
            await receive()
            await handler(self, receive)

        wrapped = ExecutorMiddleware(app, self.executor)
        self.task = asyncio.create_task(wrapped(scope_of("websocket"), self.incoming.get, None))

    async def until_idle(self):
        while not self.incoming.empty() or not self.incoming._getters:
            await asyncio.sleep(0)


@pytest.mark.parametrize(
    "ask",
    [lambda receiving: receiving, asyncio.create_task, lambda each: asyncio.wait_for(each, 30)],
)
@in_loop
async def test_the_handler_is_inside_each_messages_execution_whichever_task_receives(ask):
    seen = []

    async def handler(socket, receive):
        async with Lock("held throughout"):
            for _ in range(3):
                message = await ask(receive())
                async with socket.gate.unloading(timeout=0):
                    seen.append((message, socket.number.get()))

    socket = Socket(handler)
    for message in "abc":
        await socket.until_idle()
        assert [owner.holds for owner in socket.gate.snapshot()] == [("lock held throughout",)]
        socket.incoming.put_nowait(message)
    await socket.task
    assert (seen, socket.closed) == ([("a", 0), ("b", 1), ("c", 2)], [0, 1, 2])
    assert is_free(socket.gate)


@in_loop
async def test_a_task_started_for_one_message_is_no_part_of_the_next():
    async def handler(socket, receive):
        async def background():
            return socket.executor.active

        await receive()
        task = asyncio.create_task(background())
        await receive()
        assert not await task

    socket = Socket(handler)
    for message in "ab":
        socket.incoming.put_nowait(message)
    await socket.task


@in_loop
async def test_a_message_that_waits_for_an_unload_survives_a_timeout():
    async def handler(socket, receive):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None) as limit:
                limits.append(limit)
                await receive()
        timed_out.set()
        assert await receive() == "kept"

    limits, timed_out = [], asyncio.Event()
    socket = Socket(handler)
    await socket.until_idle()
    with Holder(socket.gate.unloading()):
        socket.incoming.put_nowait("kept")
        await until_awaiting(socket.gate, "running")
        limits[0].reschedule(0)
        await timed_out.wait()
    await socket.task


@in_loop
async def test_a_handler_that_goes_on_after_a_timeout_has_an_execution_and_its_error_is_reported():
    async def handler(socket, receive):
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(receive(), 0.001)
        raise ValueError(socket.number.get())

    socket, reported = Socket(handler), []
    socket.executor.on_error(reported.append)
    with pytest.raises(ValueError, match="0") as raised:
        await socket.task
    assert (reported, socket.closed) == ([raised.value], [0])


@in_loop
async def test_an_idle_socket_can_be_cancelled_during_an_unload():
    socket = Socket(lambda socket, receive: receive())
    await socket.until_idle()
    with Holder(socket.gate.unloading()):
        socket.task.cancel()
        await asyncio.wait([socket.task])
    assert socket.task.cancelled()
    assert not socket.executor._live
