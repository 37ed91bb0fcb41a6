"""Event streams are meant to last, and their clients reconnect when one ends."""

from starlette.types import Message, Scope


def starts_event_stream(scope: Scope, start: Message) -> bool:
    """Return whether this message starts an event stream whose client would reconnect.

    Events that answer a POST count as one long reply, because no client asks for them again.
    """
    return scope["method"] == "GET" and any(
        name.lower() == b"content-type" and value.lower().startswith(b"text/event-stream")
        for name, value in start.get("headers", ())
    )
