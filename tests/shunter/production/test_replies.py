"""A worker's shortcuts through uvicorn change nothing that a client or an app can see."""

import contextlib
import socket

import pytest

from tests.shunter.pool_support import fetch

APP = """
    import asyncio, os
    from asgiref.sync import iscoroutinefunction

    async def app(scope, receive, send):
        if scope["type"] != "http":
            return
        assert iscoroutinefunction(send)
        body = (await receive())["body"]
        if scope["path"] == "/large":
            body = memoryview(b"x" * 100_000)
        headers = [(b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        while scope["path"] == "/late" and not os.path.exists("finish"):
            await asyncio.sleep(0.01)
        await send({"type": "http.response.body", "body": body})
"""


@pytest.mark.parametrize("options", ["--http httptools", "--http h11 --loop asyncio"])
def test_replies_arrive_whole_and_no_head_waits_for_a_late_body(project, options):
    project.write({"main.py": APP})
    server = project.serve(*options.split())
    with contextlib.closing(server.connect()) as connection:
        assert fetch(connection, "/large").body == b"x" * 100_000
        assert fetch(connection, "/large", "HEAD").getheader("content-length") == "100000"
        connection.request("POST", "/late", b"HTTP/1.1 is how this body begins")
        response = connection.getresponse()
        project.write({"finish": ""})
        assert response.read() == b"HTTP/1.1 is how this body begins"

    def exchange(*parts):
        with socket.create_connection(("127.0.0.1", server.port), 30) as client:
            replies = client.makefile("rb")
            received = b""
            for part in parts:
                client.sendall(part)
                received += replies.readline()
            return received + replies.read()

    head = b"POST / HTTP/1.1\r\nHost: app\r\nContent-Length: 2\r\nConnection: close\r\n"
    reply = exchange(head + b"Expect: 100-continue\r\n\r\n", b"hi")
    assert reply.startswith(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK")
    assert reply.endswith(b"\r\n\r\nhi")
    assert exchange(b"nonsense\r\n\r\n").startswith(b"HTTP/1.1 400")


@pytest.mark.parametrize("http", ["httptools", "h11"])
def test_the_keep_alive_timeout_closes_idle_connections_but_no_busy_one(project, http):
    project.write({"main.py": APP})
    server = project.serve("--http", http, "--timeout-keep-alive", 1)
    with contextlib.closing(server.connect()) as busy, contextlib.closing(server.connect()) as idle:
        fetch(busy, "/")
        busy.request("POST", "/late", b"still here")
        fetch(idle, "/")
        assert idle.sock.recv(1) == b""
        project.write({"finish": ""})
        assert busy.getresponse().read() == b"still here"
