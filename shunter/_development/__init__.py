"""The server with --reload. The main ractor keeps the connections, and relays to workers.

In the main ractor, `server` runs uvicorn in front of the gate of `_reloading`. Behind the gate,
`pool` keeps the workers, `launcher` starts them from the checkpoints of a `chain`, and
`worker_handle` stands for one of them. `watched_files` records what they have read.

In a worker, `loading` imports the app, and `worker` then serves it.

The two sides talk through `messages`. Requests travel through the package `_relay`.
"""

from .server import serve

__all__ = ["serve"]
