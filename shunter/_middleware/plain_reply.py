"""Sends a complete text response. Starlette's responses would load anyio into every worker."""

from starlette.types import Send

NO_STORE = b"cache-control", b"no-store"


async def send_plain_reply(send: Send, status: int, text: str) -> None:
    await send_text(send, status, f"{text}\n", NO_STORE)


async def send_text(
    send: Send, status: int, text: str, *more: tuple[bytes, bytes], kind: bytes = b"text/plain"
) -> None:
    body = text.encode(errors="backslashreplace")
    headers = [
        (b"content-type", kind + b"; charset=utf-8"),
        (b"content-length", b"%d" % len(body)),
        *more,
    ]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
