"""An app whose every case is a script of events. It notes what each send() does with its event."""

import asyncio
import enum
import http
import json

RAISE, RAISE_IF_REFUSED, RECEIVE = "raise", "raise if refused", "receive"
RETURN = "return a value"


class Kind(enum.StrEnum):
    START = "http.response.start"


def start(*headers, status=200, **more):
    return {"type": "http.response.start", "status": status, "headers": list(headers), **more}


def body(data=b"hello", **more):
    return {"type": "http.response.body", "body": data, **more}


def length(value):
    return b"content-length", value


def socket(kind, **more):
    return {"type": f"websocket.{kind}", **more}


def trailers(*headers, **more):
    return {"type": "http.response.trailers", "headers": list(headers), **more}


HINT = {"type": "http.response.early_hint", "links": [b"</page.css>; rel=preload"]}
ACCEPT, CLOSE, TEXT = socket("accept"), socket("close"), socket("send", text="grüß")
DENIAL = socket("http.response.start", status=401, headers=[length(b"2")])

HTTP = {
    "sized": [start(length(b"5")), body()],
    "chunked": [start(), body(more_body=True), body(b"", more_body=True), body()],
    "chunked-by-the-app": [start((b"transfer-encoding", b"chunked")), body(more_body=True), body()],
    "bare-events": [{"type": "http.response.start", "status": 200}, {"type": "http.response.body"}],
    "other-types": [
        {"type": Kind.START, "status": http.HTTPStatus.CREATED, "headers": ([b"A", b"b"],)},
        body(bytearray(b"one"), more_body=1),
        body(memoryview(b"two")),
    ],
    "no-content": [start(status=204), body(b"")],
    "receive-after-the-end": [RECEIVE, start(), body(), RECEIVE],
    "body-before-start": [body(), start(), body()],
    "body-before-start-and-raise": [body(), RAISE],
    "two-starts": [start(), start(), body()],
    "body-after-the-end": [start(), body(), body()],
    "body-after-a-doubtful-end": [body(), start(), body(), body()],
    "unknown-type": [{"type": "http.response.pathsend", "path": "/"}, start(), ACCEPT, body()],
    "no-type": [{}, start(), {}, body()],
    "no-status": [{"type": "http.response.start"}, RAISE],
    "status-too-high": [start(status=600), RAISE],
    "status-as-text": [start(status="200"), RAISE],
    "newline-in-value": [start((b"a", b"b\r\nset-cookie: c")), RAISE],
    "newline-in-name": [start((b"a\nb", b"c")), RAISE],
    "space-in-name": [start((b"a b", b"c")), RAISE_IF_REFUSED, body()],
    "odd-values": [start((b"a", b""), (b"b", b"\xe9")), body()],
    "tab-in-value": [start((b"a", b"b\tc")), RAISE_IF_REFUSED, body()],
    "spaces-around-value": [start((b"a", b" b ")), RAISE_IF_REFUSED, body()],
    "header-as-text": [start(("a", "b")), RAISE_IF_REFUSED, body()],
    "body-as-text": [start(), body("hello"), body()],
    "body-as-none": [start(), body(None)],
    "body-as-object": [start(length(b"5")), body(object()), body(5), body()],
    "too-long": [start(length(b"2")), body(), body(b"ok")],
    "too-long-in-parts": [start(length(b"7")), body(more_body=True), body(more_body=True), RAISE],
    "too-short": [start(length(b"9")), body(), RAISE_IF_REFUSED],
    "length-not-a-number": [start(length(b"five")), RAISE],
    "two-lengths": [start(length(b"5"), length(b"6")), RAISE_IF_REFUSED, body()],
    "body-with-no-content": [start(status=204), body(), body(b"")],
    "length-with-not-modified": [start(length(b"5"), status=304), body(b"")],
    "raises-at-once": [RAISE],
    "raises-midway": [start(), body(more_body=True), RAISE],
    "raises-after-the-end": [start(length(b"5")), body(), RAISE],
    "returns-at-once": [],
    "returns-midway": [start(), body(more_body=True)],
    "value-at-once": [RETURN],
    "value-midway": [start(), body(more_body=True), RETURN],
    "value-after-the-end": [start(length(b"5")), body(), RETURN],
    "hints": [HINT, HINT, start(), HINT, body()],
    "hint-and-raise": [HINT, RAISE],
    "trailers": [
        start(trailers=True),
        body(),
        body(),
        trailers((b"a", b"1"), more_trailers=True),
        trailers((b"b", b"2")),
        trailers(),
    ],
    "trailers-unannounced": [start(), body(), trailers((b"a", b"1"))],
    "trailers-left-out": [start(trailers=True), body()],
}
WEBSOCKET = {
    "talk": [ACCEPT, TEXT, socket("send", bytes=b"\0", text=None), socket("close", code=4000)],
    "accept-with-more": [socket("accept", subprotocol="chat", headers=[(b"a", b"b")]), CLOSE],
    "refuse": [CLOSE],
    "deny": [DENIAL, socket("http.response.body", body=b"no")],
    "deny-with-bad-status": [socket("http.response.start", status=99, headers=[]), CLOSE],
    "send-before-accept": [TEXT, ACCEPT, TEXT, CLOSE, TEXT],
    "two-accepts": [ACCEPT, ACCEPT, CLOSE],
    "send-after-close": [ACCEPT, CLOSE, TEXT],
    "two-closes": [ACCEPT, CLOSE, CLOSE, RECEIVE],
    "http-event": [start(), ACCEPT, body(), CLOSE],
    "not-utf-8": [ACCEPT, socket("send", text="\ud800"), CLOSE],
    "rare-close-code": [ACCEPT, socket("close", code=1014), TEXT],
    "raises-at-once": [RAISE],
    "raises-midway": [ACCEPT, TEXT, RAISE],
    "returns-at-once": [],
    "value-at-once": [RETURN],
    "value-after-close": [ACCEPT, CLOSE, RETURN],
}

_outcomes = {}


def _outcome_of(name):
    return _outcomes.setdefault(name, asyncio.get_running_loop().create_future())


async def _play(script, scope, receive, send):
    notes = []
    try:
        for step in script:
            if step is RAISE or (step is RAISE_IF_REFUSED and notes[-1] != "sent"):
                raise LookupError("as the script says")
            if step is RAISE_IF_REFUSED:
                continue
            if step is RETURN:
                return scope["path"]
            if step is RECEIVE:
                notes.append((await receive())["type"])
                continue
            try:
                await send(step)
                notes.append("sent")
            except Exception as error:
                notes.append(type(error).__name__)
    finally:
        _outcome_of(scope["query_string"]).set_result(notes)


async def _echo(scope, receive):
    data = b""
    while (event := await receive())["more_body"]:
        data += event["body"]
    told = ("asgi", "http_version", "scheme", "method", "root_path", "path", "raw_path")
    return {
        "scope": repr([scope.get(key) for key in (*told, "query_string", "headers", "extensions")]),
        "body": (data + event["body"]).decode(),
    }


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        return
    name = scope["path"][1:]
    if scope["type"] == "websocket":
        await receive()
        return await _play(WEBSOCKET[name], scope, receive, send)
    if name in HTTP:
        return await _play(HTTP[name], scope, receive, send)
    if name == "outcome":
        answer = await _outcome_of(scope["query_string"])
    else:
        answer = await _echo(scope, receive)
    await send(start())
    await send(body(json.dumps(answer).encode()))
