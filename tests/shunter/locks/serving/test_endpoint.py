"""Who gets the report and in which format, at the ASGI boundary."""

import asyncio
import subprocess
import sys

import pytest

from shunter._locks import DebugLocksMiddleware, LocksEndpoint, WorkerReport

PASSED_ON = "passed on"
REMOTE = ("192.0.2.7", 4000)


async def app(scope, receive, send):
    await send(PASSED_ON)


async def collect():
    return [WorkerReport(pid=4321)]


def endpoint(*, path="/debug/locks", token=None, trust_loopback=True):
    return LocksEndpoint(app, collect, path=path, token=token, trust_loopback=trust_loopback)


def call(asgi, headers=None, **changes):
    headers = {"host": "localhost:8000", **(headers or {})}
    scope = {
        "type": "http",
        "method": "GET",
        "path": "/debug/locks",
        "query_string": b"",
        "client": ("127.0.0.1", 4000),
        "server": ("127.0.0.1", 8000),
        "headers": [(k.encode(), v.encode()) for k, v in headers.items() if v is not None],
        **changes,
    }
    sent = []

    async def send(message):
        sent.append(message)

    asyncio.run(asgi(scope, None, send))
    return sent


def is_shown(asgi, headers=None, **changes):
    sent = call(asgi, headers, **changes)
    return sent != [PASSED_ON] and sent[0]["status"] == 200


@pytest.mark.parametrize("client", ["127.0.0.1", "127.8.0.1", "::1", "::ffff:127.0.0.1"])
@pytest.mark.parametrize("host", ["localhost", "LocalHost.:80", "a.localhost", "[::1]:80"])
def test_a_loopback_client_with_a_local_host_sees_the_report(client, host):
    assert is_shown(endpoint(), {"host": host}, client=(client, 1))


@pytest.mark.parametrize("client", [REMOTE, ("::ffff:192.0.2.7", 1), ("testclient", 1), None])
def test_any_other_client_reaches_the_app(client):
    assert call(endpoint(), client=client) == [PASSED_ON]


@pytest.mark.parametrize(
    "host",
    [
        None,
        "",
        "[",
        "shop.example",
        "localhost.example",
        "notlocalhost",
        "127.0.0.1.example",
        "shop.example@localhost",
        "localhost/shop.example",
    ],
)
def test_a_host_that_is_not_local_reaches_the_app(host):
    assert call(endpoint(), {"host": host}) == [PASSED_ON]


@pytest.mark.parametrize(
    "name", ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via"]
)
def test_a_forwarded_request_reaches_the_app(name):
    assert call(endpoint(), {name: "127.0.0.1"}) == [PASSED_ON]


def test_only_local_pages_may_fetch_the_report():
    assert is_shown(endpoint(), {"origin": "http://localhost:5173"})
    assert not is_shown(endpoint(), {"origin": "https://shop.example"})
    assert not is_shown(endpoint(), {"origin": "null"})


def test_the_token_lets_anyone_in():
    headers = {"authorization": "bearer sésame", "host": "shop.example", "via": "proxy"}
    assert is_shown(endpoint(token="sésame", trust_loopback=False), headers, client=REMOTE)


@pytest.mark.parametrize("given", [None, "", "Bearer", "Bearer secre", "Basic secret", "Bearer é"])
def test_without_trust_in_loopback_only_the_right_bearer_token_will_do(given):
    guarded = endpoint(token="secret", trust_loopback=False)
    assert call(guarded, {"authorization": given}, query_string=b"token=secret") == [PASSED_ON]


def test_an_empty_token_lets_nobody_in():
    assert not is_shown(endpoint(token="", trust_loopback=False), {"authorization": "Bearer "})


def test_the_middleware_takes_its_token_from_the_environment(monkeypatch):
    monkeypatch.setenv("SHUNTER_DEBUG_TOKEN", "secret")
    bearer = {"authorization": "Bearer secret"}
    assert is_shown(DebugLocksMiddleware(app), bearer, client=REMOTE)
    assert not is_shown(DebugLocksMiddleware(app, token="other"), bearer, client=REMOTE)
    assert not is_shown(DebugLocksMiddleware(app), client=REMOTE)


@pytest.mark.parametrize(
    ("root_path", "path", "shown"),
    [
        ("/api", "/api/debug/locks", True),
        ("/api", "/debug/locks", True),
        ("/de", "/debug/locks", True),
        ("/debug", "/debug/locks", False),
        ("", "/api/debug/locks", False),
        ("", "/debug/locks/more", False),
    ],
)
def test_the_path_is_matched_below_the_root_path(root_path, path, shown):
    assert is_shown(endpoint(), root_path=root_path, path=path) is shown


def test_a_path_without_a_leading_slash_is_refused():
    with pytest.raises(ValueError, match="must start with '/', not 'locks'"):
        endpoint(path="locks")


@pytest.mark.parametrize(
    "change", [{"method": "POST"}, {"type": "websocket"}, {"type": "lifespan"}]
)
def test_only_reading_over_http_is_ours(change):
    assert call(endpoint(), **change) == [PASSED_ON]


def test_head_gets_the_headers_alone():
    start, body = call(endpoint(), method="HEAD")
    assert start == call(endpoint())[0]
    assert body["body"] == b""


@pytest.mark.parametrize(
    ("accept", "query", "expected"),
    [
        (None, b"", b"text/plain"),
        ("*/*", b"", b"text/plain"),
        ("text/html,application/xml;q=0.9,*/*;q=0.8", b"", b"text/html"),
        ("application/json, text/plain, */*", b"", b"application/json"),
        ("text/html;q=0.2, application/json; q=0.5", b"", b"application/json"),
        ("text/html;q=0, application/json;q=much", b"", b"text/plain"),
        ("text/html", b"format=json", b"application/json"),
        ("text/html", b"format=text", b"text/plain"),
    ],
)
def test_the_client_chooses_the_format(accept, query, expected):
    start, body = call(endpoint(), {"accept": accept}, query_string=query)
    assert dict(start["headers"])[b"content-type"].startswith(expected)
    assert b"4321" in body["body"]


def test_an_unknown_format_is_told_the_known_ones():
    start, body = call(endpoint(), query_string=b"format=xml")
    assert (start["status"], body["body"]) == (400, b"format must be one of: text, html, json\n")


def test_importing_the_package_loads_neither_jinja2_nor_starlette():
    script = """if True:
        import importlib.util as util, sys
        # A bare parent, so that what shunter/__init__.py imports is not counted.
        sys.modules["shunter"] = util.module_from_spec(util.find_spec("shunter"))
        import shunter._locks
        print({"jinja2", "starlette"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
