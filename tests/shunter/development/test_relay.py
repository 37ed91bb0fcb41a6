"""Requests and their bodies on the way between the main ractor and a worker."""

import contextlib
import os
import socket

import pytest

from tests.shunter.pool_support import fetch
from tests.shunter.reload_app import named_pipe, serve
from tests.support import eventually


def test_requests_are_spread_over_the_workers(project):
    server = serve(project, "--workers", "2")
    assert len({server.get("/pid").text for _ in range(6)}) == 2


def test_a_response_arrives_before_a_background_task_that_blocks(project):
    server, pipe = serve(project), named_pipe(project)
    assert server.get(f"/afterwards?pipe={pipe}").text == "sent"
    pipe.write_text("")


def test_an_exception_is_logged_once_and_answered_with_500(project):
    server = serve(project)
    assert server.get("/fail").status == 500
    server.wait_for_log("ValueError: on purpose")
    assert server.log.count("Exception in ASGI application") == 1


def test_bodies_larger_than_the_window_go_both_ways(project):
    server, body = serve(project), os.urandom(5_000_000)
    assert server.request("POST", "/echo", body).body == body
    assert server.request("POST", "/echo", iter([b"in ", b"chunks"])).body == b"in chunks"


def test_continue_is_sent_when_the_body_is_asked_for(project):
    server = serve(project)
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(
            b"POST /echo HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
        )
        assert client.recv(100).startswith(b"HTTP/1.1 100")


def test_a_slow_reader_holds_the_application_back(project):
    server = serve(project)
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", "/flood")
        response = connection.getresponse()
        counts = []
        eventually(
            lambda: counts.append(server.get("/flooded").text) or counts[-5:-4] == counts[-1:]
        )
        assert int(counts[-1]) < 500
        for number in range(2000):
            assert response.read(65536) == bytes([number % 256]) * 65536


@pytest.mark.parametrize("body", [None, b"text"])
def test_a_client_that_leaves_is_seen(project, body):
    server = serve(project)
    with contextlib.closing(server.connect()) as connection:
        connection.request("POST" if body else "GET", "/leave", body)
        server.wait_for_log("waiting for the client to leave")
    server.wait_for_log("the client has left")
    assert server.get().text == "v0"


def test_a_failure_after_a_response_cuts_no_later_request_off(project):
    main = """
        import asyncio
        next_has_begun = asyncio.Event()

        async def app(scope, receive, send):
            if scope["path"] == "/next":
                next_has_begun.set()
                await receive()
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": b"whole"})
            if scope["path"] == "/first":
                await next_has_begun.wait()
                raise ValueError("too " + "late")
    """
    project.write({"main.py": main})
    server = project.serve("--reload", "--lifespan", "off", "--timeout-keep-alive", 600)
    with contextlib.closing(server.connect()) as other, contextlib.closing(server.connect()) as own:
        assert fetch(other, "/").body == fetch(own, "/first").body == b"whole"
        own.request("POST", "/next", headers={"Content-Length": "1"})
        server.wait_for_log("too late")
        assert fetch(other, "/").body == b"whole"  # This comes after the worker's word of it.
        own.send(b".")
        reply = own.getresponse()
        assert (reply.read(), reply.getheader("connection")) == (b"whole", "close")
        assert fetch(other, "/").getheader("connection") is None
