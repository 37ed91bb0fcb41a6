"""The server with --reload. The main ractor keeps the connections, and relays to workers."""

from .server import serve

__all__ = ["serve"]
