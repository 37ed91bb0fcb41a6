"""The link in the log that admits a browser to /debug/locks and to the error page's details.

A developer whose server runs in a container is not a local client, but can read the server's log.
"""

import hmac
import logging
import secrets
import socket
from collections.abc import Sequence
from urllib.parse import quote, urlsplit

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._locks._serving.access import (
    HAS_LINK,
    HOW_TO_GET_IN,
    header_values,
    is_for_path,
    is_local,
    is_loopback,
    is_own_origin,
)
from .plain_reply import NO_STORE, send_plain_reply, send_text

logger = logging.getLogger("uvicorn.error")

_PARAMETER = b"token="
_COOKIE = b"shunter-debug-"
_COOKIE_SECONDS = 30 * 24 * 3600


def announce_locks_page(
    app: ASGIApp, sockets: Sequence[socket.socket], base_url: str, path: str
) -> ASGIApp:
    """Log the address of the locks page, and return `app` behind whatever that address needs."""
    if not base_url or all(is_loopback(each.getsockname()[0]) for each in sockets):
        logger.info("If a request hangs, see %s%s", base_url, path)
        return app
    url, token = urlsplit(base_url), secrets.token_hex(24)
    if url.hostname in ("0.0.0.0", "::"):  # Some browsers refuse these addresses.
        base_url = f"{url.scheme}://localhost:{url.port}"
    logger.info(
        "To see errors and hung requests from outside this machine or container, open %s",
        f"{base_url}{quote(path)}?token={token}",
    )
    return DebugLinkMiddleware(app, path, token)


class DebugLinkMiddleware:
    """Trades the link's token for a cookie, and notes in the scope whether a request has either.

    It takes both out of the scope in place, because uvicorn writes its access log from that dict.
    """

    def __init__(self, app: ASGIApp, path: str, token: str) -> None:
        self.app = app
        self._path = path
        self._token = token.encode()
        self._has_explained = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_for_page = is_for_path(scope, self._path)
        tokens, cookies = self._take_tokens(scope, is_for_page), _take_cookies(scope)
        is_link = any(map(self._is_right, tokens))
        scope[HAS_LINK] = is_link or (any(map(self._is_right, cookies)) and is_own_origin(scope))
        if is_link and is_for_page:
            send = self._setting_cookie(scope, send)
            if "text/html" in "".join(header_values(scope, b"accept")):
                # This keeps the token out of the address bar. A proxy may have changed the path.
                page = f"./{quote(self._path.rpartition('/')[2])}".encode()
                location = b"?".join(filter(None, [page, scope["query_string"]]))
                return await send_text(send, 303, "", (b"location", location), NO_STORE)
        elif is_for_page and not (
            scope[HAS_LINK] or is_local(scope) or header_values(scope, b"authorization")
        ):
            if tokens or cookies:
                return await send_plain_reply(send, 403, HOW_TO_GET_IN)
            if not self._has_explained:  # The request is the app's, so only the log can say why.
                self._has_explained = True
                logger.info("A client that is not local needs the link above for %s.", self._path)
        return await self.app(scope, receive, send)

    def _is_right(self, given: bytes) -> bool:
        return hmac.compare_digest(given, self._token)

    def _take_tokens(self, scope: Scope, is_for_page: bool) -> list[bytes]:
        """Remove the query's tokens. On the app's paths, any token but ours is the app's own."""
        tokens, kept = [], []
        for part in scope["query_string"].split(b"&"):
            value = part.removeprefix(_PARAMETER)
            if value != part and (is_for_page or self._is_right(value)):
                tokens.append(value)
            else:
                kept.append(part)
        scope["query_string"] = b"&".join(kept)
        return tokens

    def _setting_cookie(self, scope: Scope, send: Send) -> Send:
        # All ports of a host share their cookies, so the name has the port. That is the port in
        # the browser's address, since several containers may each listen on 8000.
        port = "".join(header_values(scope, b"host")).rpartition(":")[2]
        name = _COOKIE + (port if port.isdecimal() else scope["scheme"]).encode()
        cookie = b"%s=%s; Max-Age=%d" % (name, self._token, _COOKIE_SECONDS)
        cookie += b"; Path=/; HttpOnly; SameSite=Lax"
        cookie += b"; Secure" if scope["scheme"] == "https" else b""

        async def send_with_cookie(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], (b"set-cookie", cookie)]}
            await send(message)

        return send_with_cookie


def _take_cookies(scope: Scope) -> list[bytes]:
    """Remove our cookies, and those of other Shunters on this host, and return their values."""
    ours, headers = [], []
    for name, value in scope["headers"]:
        if name == b"cookie" and _COOKIE in value:
            pairs = [pair.strip() for pair in value.split(b";")]
            ours += [pair.partition(b"=")[2] for pair in pairs if pair.startswith(_COOKIE)]
            if not (value := b"; ".join(pair for pair in pairs if not pair.startswith(_COOKIE))):
                continue
        headers.append((name, value))
    scope["headers"] = headers
    return ours
