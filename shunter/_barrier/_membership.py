"""Which coordinator this process's gate answers to."""

import os
import threading

from ractor_core import Port

from .._process import executor
from ._coordinator import Coordinator
from ._gate import Gate
from ._messages import LocalMailbox, Mailbox

_pool: tuple[int, Mailbox] | None = None
_gate: Gate | None = None
_lock = threading.Lock()


def belong_to(coordinator: Mailbox) -> None:
    """Make this worker's barriers those of its pool. It takes part in the others' from the first
    call of `own_gate`, which must come before any request. The gate has a thread, so that call
    is put off until the import is over, unless the import itself has a barrier."""
    global _pool
    _pool = os.getpid(), coordinator


def is_standing_still() -> bool:
    """Whether this process runs nothing but, at most, the block of a barrier."""
    return _gate is not None and _gate.is_standing_still


def own_gate() -> Gate:
    """Outside a pool, as under another server, a process coordinates only itself."""
    global _gate
    with _lock:
        # A gate that came through a fork has lost its thread.
        if _gate is None or _gate.pid != os.getpid():
            if _pool is not None and _pool[0] == os.getpid():
                _gate = Gate(executor, _pool[1], Port())
            else:
                coordinator = Coordinator(LocalMailbox())
                coordinator.start()
                _gate = Gate(executor, coordinator.port, LocalMailbox())
        return _gate
