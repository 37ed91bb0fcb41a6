"""Event streams are meant to last, and their clients reconnect when one ends."""

from starlette.types import Message, Scope


def starts_event_stream(scope: Scope, start: Message) -> bool:
    """Events that answer a POST are one long reply: no client asks for them a second time."""
    return scope["method"] == "GET" and any(
        name.lower() == b"content-type" and value.lower().startswith(b"text/event-stream")
        for name, value in start.get("headers", ())
    )
