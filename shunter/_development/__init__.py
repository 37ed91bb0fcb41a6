"""The server with --reload. The main ractor keeps the connections, and relays to workers."""

from .._settings import Settings


def serve(settings: Settings) -> int:
    # Workers import this package too, and have no use for what only the main ractor needs.
    from ._server import serve_until_stopped

    return serve_until_stopped(settings)
