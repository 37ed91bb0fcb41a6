import os
import sys
import tempfile
import threading

import pytest

from ractor_core import Port, Ractor, RemoteError, Template
from ractor_core._internal_api import set_preamble


def test_the_preamble_comes_before_unpickling_in_every_descendant(tmp_path):
    def preamble(file, calls):
        with file:
            sys.pinned = os.pread(file.fileno(), 10, 0)
        calls.send(os.getpid())

    class Pinned:
        def __reduce__(self):
            return eval, ("getattr(__import__('sys'), 'pinned', None)",)

    def worker(calls):
        before = Ractor(lambda seen: seen, Pinned()).value(30)
        with tempfile.TemporaryFile(buffering=0) as file:
            file.write(b"v1")
            set_preamble(preamble, file, calls)
        with Template() as template:
            return [
                before,
                Ractor(lambda seen: seen, Pinned()).value(30),
                Ractor(lambda: Ractor(lambda seen: seen, Pinned()).value(30)).value(30),
                template.run(lambda seen: seen, Pinned()),
                Ractor(lambda seen: seen, Pinned(), template=template).value(30),
            ]

    calls = Port()
    assert Ractor(worker, calls).value(30) == [None, b"v1", b"v1", b"v1", b"v1"]
    assert len({calls.receive(0) for _ in range(5)}) == 5
    assert Ractor(lambda seen: seen, Pinned()).value(30) is None


def test_nothing_runs_after_a_preamble_that_fails():
    def worker():
        with pytest.raises(TypeError, match="lock"):
            set_preamble(print, threading.Lock())
        set_preamble(divmod, 1, 0)
        with pytest.raises(RemoteError, match="ZeroDivisionError"):
            Ractor(int).join(30)
        with Template() as template, pytest.raises(RemoteError, match="exit code 1"):
            template.run(int, timeout=30)

    Ractor(worker).join(30)
