"""The server without --reload: workers accept from shared sockets, and the main process tends them.

In the main process: `supervisor` (signals), `pool` (how many workers, of which `generation`),
`worker_handle` and `watchdog`. In a worker: `worker`, `importing`, `startup`, `acceptor` with its
`fair_share`, and `drain`. They talk through `messages` and the `scoreboard`, and pass the
project's code on as a `snapshot`.
"""

from .supervisor import serve

__all__ = ["serve"]
