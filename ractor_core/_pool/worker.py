"""What runs in a pool's ractors."""

from __future__ import annotations

import functools
import io
import os
import pickle
from types import CoroutineType
from typing import Any

from .._messages.copying import decode, encode_for
from .._messages.failures import pack_error, without_our_frames
from .._ports.port import Port
from .._ractors.ractor import Ractor

_load_function = functools.lru_cache(maxsize=64)(pickle.loads)


def work(results: Port, progress: io.FileIO) -> None:
    """`progress` has the number of the last task begun, for the pool to read if this one dies."""
    pid, fd = os.getpid(), progress.fileno()
    os.pwrite(fd, bytes(8), 0)
    while task := Ractor.receive():
        number, payload = task
        os.pwrite(fd, number.to_bytes(8), 0)
        try:
            outcome = True, encode_for(results._id, _perform(*decode(payload)))
        except BaseException as error:
            outcome = False, pack_error(without_our_frames(error))
        if os.getpid() != pid:  # The task's own fork has come back here too.
            return
        results.send((number, *outcome))
        del task, payload, outcome


def _perform(function: Any, arguments: Any, keywords: dict[str, Any] | None) -> Any:
    """Without keywords, `arguments` is a chunk: a column of values for each parameter."""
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
