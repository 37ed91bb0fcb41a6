"""The server with --reload. The main ractor keeps the connections, and relays to workers."""

from ._server import serve

__all__ = ["serve"]
