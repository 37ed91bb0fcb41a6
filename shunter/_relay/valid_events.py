"""Which of an app's events uvicorn is sure to take, whatever its version and protocols.

Those are relayed without waiting. Only uvicorn can say what becomes of any other, so nothing here
needs to know what is wrong: doubt about a valid event costs a round trip, and no more.
"""

import re
from http import HTTPStatus

from starlette.types import Message

_is_token = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+").fullmatch
_is_header_value = re.compile(rb"(?! )[^\x00-\x1f\x7f]*(?<! )").fullmatch
_CLOSE_CODES = {*range(1000, 1004), *range(1007, 1014), *range(3000, 5000)}
_LONGEST_CLOSE_REASON = 123
_NAMED_STATUSES = {int(status) for status in HTTPStatus}


class HttpEventChecker:
    """Follows an HTTP response, and says whether uvicorn is sure to accept each event.

    Give `is_sure` the copies that `plain_event` makes, and stop once it has returned False.
    """

    __slots__ = ("_has_started", "_is_head", "_left")

    def __init__(self, is_head: bool) -> None:
        self._is_head = is_head
        self._has_started = False
        self._left: int | None = None

    def is_sure(self, event: Message) -> bool:
        if not self._has_started:
            self._has_started = True
            return event.get("type") == "http.response.start" and self._is_sure_start(event)
        body = event.get("body", b"")
        if event.get("type") != "http.response.body" or type(body) is not bytes:
            return False
        if self._left is None or self._is_head:
            return True
        self._left -= len(body)
        return self._left >= 0 if event.get("more_body") else self._left == 0

    def _is_sure_start(self, event: Message) -> bool:
        status, headers = event.get("status"), event.get("headers", [])
        if type(status) is not int or not 200 <= status < 600 or event.get("trailers"):
            return False
        if not _are_sure_headers(headers):
            return False
        for name, value in headers:
            name = name.lower()
            if name == b"content-length":
                if self._left is not None or not value.isdigit() or len(value) > 18:
                    return False
                self._left = int(value)
            elif name == b"transfer-encoding":
                return False
        if status in (204, 304):
            self._left = self._left or 0
            return not self._left
        return True


class WebSocketEventChecker:
    """Follows a WebSocket. Once an event is in doubt, the caller must ask about all that follow."""

    __slots__ = ("_denial", "_is_accepted")

    def __init__(self) -> None:
        self._is_accepted = False
        self._denial: HttpEventChecker | None = None

    def is_sure(self, event: Message) -> bool:
        kind = event.get("type")
        if self._denial is not None:
            is_body = kind == "websocket.http.response.body" and "body" in event
            return is_body and self._denial.is_sure({**event, "type": "http.response.body"})
        if kind == "websocket.http.response.start" and not self._is_accepted:
            self._denial = HttpEventChecker(is_head=False)
            is_sure = self._denial.is_sure({**event, "type": "http.response.start"})
            return is_sure and "headers" in event and event["status"] in _NAMED_STATUSES
        if kind == "websocket.close":
            code, reason = event.get("code", 1000), event.get("reason") or ""
            is_brief = _is_text(reason) and len(reason.encode()) <= _LONGEST_CLOSE_REASON
            return type(code) is int and code in _CLOSE_CODES and is_brief
        if self._is_accepted:
            data = event.get("bytes")
            is_data = _is_text(event.get("text")) if data is None else type(data) is bytes
            return kind == "websocket.send" and is_data
        self._is_accepted = True
        name = event.get("subprotocol")
        return (
            kind == "websocket.accept"
            and (name is None or (_is_text(name) and _is_token(name.encode()) is not None))
            and _are_sure_headers(event.get("headers", []))
        )


def _are_sure_headers(headers: object) -> bool:
    if type(headers) is not list:
        return False
    try:
        return all(_is_token(name) and _is_header_value(value) for name, value in headers)
    except (TypeError, ValueError):  # they are not pairs of bytes
        return False


def _is_text(value: object) -> bool:
    try:
        return type(value) is str and (value.isascii() or bool(value.encode()))
    except UnicodeEncodeError:
        return False
