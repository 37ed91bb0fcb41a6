"""The server without --reload: workers accept from shared sockets, and the main process tends them.

In the main process: _supervisor (signals), _pool (how many workers, of which _generation), _handle
(one worker, seen from outside) and _watchdog. In a worker: _worker, _startup, _acceptor with
its _share, and _drain. They talk through _messages and the _board.
"""

from ._supervisor import serve

__all__ = ["serve"]
