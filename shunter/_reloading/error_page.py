"""The answer to every request while the application does not load."""

import functools
from pathlib import Path
from typing import Any

from starlette.types import Receive, Scope, Send

from .._locks._serving.access import HAS_LINK, HOW_TO_GET_IN, may_see
from .._middleware.plain_reply import NO_STORE, send_text
from .failure import Failure
from .refresh import SCRIPT_URL

_token: str | None = None


def set_debug_token(token: str | None) -> None:
    """Show source to requests with this token as well as to local ones, as /debug/locks does."""
    global _token
    _token = token


@functools.cache
def _template() -> Any:
    import jinja2

    source = (Path(__file__).with_name("templates") / "error.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)


async def send_failure(failure: Failure, scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.close", "code": 1011})
        return
    if not may_see(scope, _token):
        why = HOW_TO_GET_IN if HAS_LINK in scope else "Only local clients see the details here."
        failure = Failure("The application did not load", f"See the server's log. {why}")
    if any(name == b"accept" and b"text/html" in value for name, value in scope["headers"]):
        kind, text = b"text/html", _template().render(failure=failure, script_url=scope[SCRIPT_URL])
    else:
        kind, text = b"text/plain", f"{failure.text}\n"
    await send_text(send, 500, text, NO_STORE, (b"x-content-type-options", b"nosniff"), kind=kind)
