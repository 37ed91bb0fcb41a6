"""What runs in a pool's ractors."""

from __future__ import annotations

import functools
import io
import itertools
import multiprocessing
import os
import pickle
from types import CoroutineType
from typing import Any

from .._messages.copying import decode
from .._messages.failures import pack_error, without_our_frames
from .._ports.port import Port
from .._ractors.ractor import Ractor
from .initializer import encode_result

# In place of a task's number in `progress`, for as long as the initializer has not returned.
INITIALIZING = b"\xff" * 8

_load_function = functools.lru_cache(maxsize=64)(pickle.loads)


def work(
    results: Port,
    progress: io.FileIO,
    initializer: bytes | None,
    max_tasks: int | None,
    authkey: bytes,
) -> None:
    """Run tasks until the pool sends None, or `max_tasks` have run.

    `progress` has the number of the last task begun, for the pool to read when this worker ends.
    """
    pid, fd = os.getpid(), progress.fileno()
    # A proxy from `multiprocessing.Manager` needs the key of the process that made the manager.
    multiprocessing.current_process().authkey = authkey
    if initializer:
        os.pwrite(fd, INITIALIZING, 0)
        _perform(*decode(initializer))
    os.pwrite(fd, bytes(8), 0)
    for task in itertools.islice(iter(Ractor.receive, None), max_tasks):
        number, payload = task
        os.pwrite(fd, number.to_bytes(8), 0)
        try:
            outcome = True, encode_result(results._id, _perform(*decode(payload)))
        except BaseException as error:
            outcome = False, pack_error(without_our_frames(error))
        if os.getpid() != pid:  # The task's own fork has come back here too.
            return
        results.send((number, *outcome))
        del task, payload, outcome


def _perform(function: Any, arguments: Any, keywords: dict[str, Any] | None) -> Any:
    """Run a task. If `keywords` is None, it is a chunk of `map`: one column for each parameter."""
    if type(function) is bytes:
        function = _load_function(function)
    if keywords is not None:
        return _finish(function(*arguments, **keywords))
    values = [function(*each) for each in zip(*arguments, strict=True)]
    return list(map(_finish, values)) if CoroutineType in map(type, values) else values


def _finish(value: Any) -> Any:
    if type(value) is CoroutineType:
        import asyncio

        return asyncio.run(value)
    return value
