"""Who may see the report."""

import hmac
import ipaddress
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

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


def bears_token(scope: Mapping[str, Any], token: str) -> bool:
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
        return _is_loopback(client[0])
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
    return name in ("localhost", "0.0.0.0") or name.endswith(".localhost") or _is_loopback(name)


def _is_loopback(text: str) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
