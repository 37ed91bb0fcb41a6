"""One app under uvicorn and under both our modes: the same bytes, and errors from send()."""

import itertools
import re
import socket
from pathlib import Path

import pytest

from shunter._uvicorn import UNAVAILABLE
from tests.shunter.like_uvicorn import differential_app
from tests.shunter.like_uvicorn.differential_app import HTTP, WEBSOCKET
from tests.support import Project, free_port

COMMANDS = {"uvicorn": "uvicorn", "production": "shunter", "reload": "shunter --reload"}
PROTOCOLS = {"default": "", "pure": "--http h11 --ws wsproto"}
if "http2" not in UNAVAILABLE:
    PROTOCOLS["zttp"] = "--http zttp --http2"
UPGRADE = (
    "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Protocol: chat\r\n"
)
CLOSE_FRAME = b"\x88\x82\0\0\0\0\x03\xe8"
LAST = "Host: app\r\nConnection: close\r\n"
REQUESTS = {
    "quoted": f"GET /a%20b/%C3%A9?c=%20&d HTTP/1.1\r\nA: 1\r\na: 2\r\n{LAST}\r\n",
    "old": "GET /echo HTTP/1.0\r\n\r\n",
    "sized": f"POST /echo HTTP/1.1\r\nContent-Length: 600000\r\n{LAST}\r\n{'x' * 600_000}",
    "chunked": f"PUT /echo HTTP/1.1\r\nTransfer-Encoding: chunked\r\n{LAST}\r\n1\r\nx\r\n0\r\n\r\n",
    "pipelined": f"GET /one HTTP/1.1\r\nHost: app\r\n\r\nGET /two HTTP/1.1\r\n{LAST}\r\n",
    "malformed": "NOT HTTP\r\n\r\n",
}
_numbers = itertools.count()


@pytest.fixture(scope="module", params=PROTOCOLS)
def servers(request, tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("differential") / "project")
    project.write({"main.py": Path(differential_app.__file__).read_bytes()})
    try:
        started = {}
        for name, command in COMMANDS.items():
            port = free_port()
            line = f"{command} main:app --port {port} --no-date-header {PROTOCOLS[request.param]}"
            line += " --timeout-keep-alive 600"  # so that no timer closes a connection for a test
            started[name] = project.start(*line.split(), port=port)
        for server in started.values():
            server.wait_until_listening()
        yield started
    finally:
        project.close()


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=20)


def exchange(server, request):
    with connect(server) as client, client.makefile("rb") as reply:
        client.sendall(request.encode())
        return reply.read()


def talk(server, target):
    """All that a WebSocket client is sent, if it does nothing but answer a close frame."""
    with connect(server) as client, client.makefile("rb") as reply:
        client.sendall(f"GET {target} HTTP/1.1\r\nHost: app\r\n{UPGRADE}\r\n".encode())
        lines = list(itertools.takewhile(bytes.strip, reply))
        head = [line for line in lines if not re.match(b"(?i)date:", line)]
        if not head or b" 101 " not in head[0]:
            return head, reply.read()
        frames = []
        while header := reply.read(2):
            frames.append((header[0], reply.read(header[1])))
            if header[0] == CLOSE_FRAME[0]:
                client.sendall(CLOSE_FRAME)
                break
        return head, frames


def fetch_by_http2(server, target):
    import h2.connection

    connection, seen = h2.connection.H2Connection(), []
    connection.initiate_connection()
    pseudo = {":method": "GET", ":path": target, ":scheme": "http", ":authority": "app"}
    connection.send_headers(1, [*pseudo.items(), ("te", "trailers")], end_stream=True)
    with connect(server) as client:
        client.sendall(connection.data_to_send())
        while data := client.recv(65536):
            try:
                events = connection.receive_data(data)
            except h2.exceptions.ProtocolError as error:
                server.get(f"/outcome?{target.partition('?')[2]}")  # leave only after the app
                return [(type(error).__name__, None)]
            for event in events:
                if getattr(event, "stream_id", 0) == 1:
                    content = getattr(event, "headers", None) or getattr(event, "data", None)
                    if isinstance(content, list) and (b":status", b"500") in content:
                        content = 500  # ours has a length, as uvicorn's has in HTTP/1.1
                    seen.append((type(event).__name__, content))
                    if seen[-1][0] in ("StreamEnded", "StreamReset"):
                        return seen
    return seen


def play(servers, case, client):
    """What the client got and what the app's calls did, which must be alike on all servers."""
    number = next(_numbers)
    results = {
        name: (client(server, f"/{case}?{number}"), server.get(f"/outcome?{number}").json())
        for name, server in servers.items()
    }
    assert results["production"] == results["uvicorn"], case
    assert results["reload"] == results["uvicorn"], case
    return results["uvicorn"]


def by_http1(method):
    def client(server, target):
        reply = exchange(server, f"{method} {target} HTTP/1.1\r\n{LAST}\r\n")
        # uvicorn's protocols differ among themselves in how they frame their own 500.
        if reply.startswith(b"HTTP/1.1 500 "):
            return 500, b"connection: close" in reply.lower(), reply.count(b"Internal Server Error")
        return reply

    return client


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_http_events_have_the_same_effects(servers, method):
    outcomes = {case: play(servers, case, by_http1(method))[1] for case in HTTP}
    assert outcomes["body-before-start"] == ["RuntimeError", "sent", "sent"]
    assert outcomes["newline-in-value"] != ["sent"]


@pytest.mark.parametrize("case", ["raises-after-the-end", "value-after-the-end"])
def test_an_app_that_fails_after_its_response_loses_the_connection(servers, case):
    def keeping_alive(server, target):
        return exchange(server, f"GET {target} HTTP/1.1\r\nHost: app\r\n\r\n")

    assert play(servers, case, keeping_alive)[0].endswith(b"hello")


def test_a_value_that_the_app_returns_is_reported(servers):
    cases = dict.fromkeys(["value-at-once", "value-midway", "value-after-the-end"], by_http1("GET"))
    for case, client in (cases | {"value-after-close": talk}).items():
        play(servers, case, client)
        for server in servers.values():
            server.wait_for_log(f"ASGI callable should return None, but returned '/{case}'.")


def test_websocket_events_have_the_same_effects(servers):
    outcomes = {case: play(servers, case, talk)[1] for case in WEBSOCKET}
    assert outcomes["two-closes"] == ["sent", "sent", "RuntimeError", "websocket.disconnect"]


def test_requests_reach_the_app_alike(servers):
    for case, request in REQUESTS.items():
        replies = {exchange(server, request) for server in servers.values()}
        assert len(replies) == 1, case
        assert replies.pop().startswith(b"HTTP/1.1 400" if case == "malformed" else b"HTTP/1.1 200")


if "zttp" in PROTOCOLS:

    @pytest.mark.parametrize("servers", ["zttp"], indirect=True)
    def test_http2_events_have_the_same_effects(servers):
        replies = {case: play(servers, case, fetch_by_http2)[0] for case in HTTP}
        assert [kind for kind, _ in replies["hints"]][:2] == ["InformationalResponseReceived"] * 2
        assert ("TrailersReceived", [(b"a", b"1"), (b"b", b"2")]) in replies["trailers"]
