"""Who may see the report."""

import hmac
import ipaddress
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

# A key of the scope, if the server has logged a link: whether the client has opened that link.
HAS_LINK = "shunter.has_debug_link"
HOW_TO_GET_IN = (
    "To see the details here, open the link with a token that the server logged when it started,"
    " with this page's host name and port. Each start of the server makes a new link."
)

_FORWARDING_HEADERS = (
    b"forwarded",
    b"x-forwarded",
    b"x-original-forwarded",
    b"via",
    b"x-real-ip",
    b"x-client-ip",
    b"true-client-ip",
    b"cf-connecting-ip",
)


def header_values(scope: Mapping[str, Any], wanted: bytes) -> list[str]:
    return [value.decode("latin-1") for name, value in scope["headers"] if name == wanted]


def is_for_path(scope: Mapping[str, Any], wanted: str) -> bool:
    """Whether this is a GET or HEAD request for `wanted`, which lies below any root path."""
    if scope["type"] != "http" or not scope["path"].endswith(wanted):
        return False
    path, root = scope["path"], scope.get("root_path", "")
    # uvicorn puts the root path in front of the path; FastAPI(root_path=...) does not.
    if path.startswith(f"{root}/"):
        path = path.removeprefix(root)
    return path == wanted and scope["method"] in ("GET", "HEAD")


def may_see(scope: Mapping[str, Any], token: str | None, trust_loopback: bool = True) -> bool:
    if scope.get(HAS_LINK) or (token and _bears_token(scope, token)):
        return True
    return trust_loopback and is_local(scope)


def is_own_origin(scope: Mapping[str, Any]) -> bool:
    """Whether no other origin's page made the request. Other ports of a host get its cookies."""
    hosts = header_values(scope, b"host")
    return all(origin.partition("://")[2] in hosts for origin in header_values(scope, b"origin"))


def _bears_token(scope: Mapping[str, Any], token: str) -> bool:
    expected = token.encode(errors="surrogateescape")
    for value in header_values(scope, b"authorization"):
        scheme, _, given = value.partition(" ")
        is_right = hmac.compare_digest(given.strip(" ").encode("latin-1"), expected)
        if is_right and scheme.lower() == "bearer":
            return True
    return False


def is_local(scope: Mapping[str, Any]) -> bool:
    """Whether the request comes from this machine on its own behalf.

    A loopback client is not enough. It may be a proxy or a tunnel, or a browser showing a foreign
    page whose name resolves to this machine or whose script the application's CORS rules let in.
    """
    hosts = header_values(scope, b"host")
    return (
        _is_local_client(scope)
        and len(hosts) == 1
        and _is_local_url(f"//{hosts[0]}")
        and all(map(_is_local_url, header_values(scope, b"origin")))
        and not any(name.startswith(_FORWARDING_HEADERS) for name, _ in scope["headers"])
    )


def _is_local_client(scope: Mapping[str, Any]) -> bool:
    if client := scope.get("client"):
        return is_loopback(client[0])
    server = scope.get("server")
    is_unix_socket = server is not None and server[1] is None
    return is_unix_socket


def _is_local_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    if "@" in parts.netloc or parts.path:
        return False
    name = (parts.hostname or "").removesuffix(".")
    # A server bound to every interface prints its address as 0.0.0.0, and people follow the link.
    return name in ("localhost", "0.0.0.0") or name.endswith(".localhost") or is_loopback(name)


def is_loopback(text: str) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
