"""The ractors that an application starts: they run their worker's code, and end with it.

A ractor imports what it needs for itself. The functions that prepare it are local, and use no
global, so that they travel by value and it need not import this package.
"""

from __future__ import annotations

import os
import sys
from typing import Any

from ractor_core import Port
from ractor_core._internal_api import before_each_start, set_preamble

from .pinned_code import PinnedCode, Sources, finder_factory


def pin_to(code: PinnedCode) -> None:
    """Make new ractors import the worker's own code, in production.

    The files on disk may be those of the next release by the time a ractor starts.
    """
    pinned, make_finder = 0, finder_factory()

    def import_from(sources: Sources) -> None:
        sys.meta_path.insert(0, make_finder(sources))

    def pin_what_is_new() -> None:
        nonlocal pinned
        code.update()
        if len(sources := dict(code.sources)) != pinned:
            set_preamble(import_from, sources)
            pinned = len(sources)

    before_each_start(pin_what_is_new)


def report_imports(main: Port, event: int) -> None:
    """Make new ractors report the modules that they import, for --reload.

    For each module that is not installed, a ractor sends `event` to `main` with the file's path and
    signature. It also deletes a .pyc that may be stale.
    """

    def report(main: Port, event: int) -> None:
        import contextlib
        import importlib.machinery
        import importlib.util

        loader_class: Any = importlib.machinery.SourceFileLoader
        plain, standard = loader_class.get_code, os.path.dirname(os.__file__)

        def get_code(loader: Any, name: str) -> Any:
            if not (loader.path.startswith(standard) or "-packages" in loader.path):
                with contextlib.suppress(Exception):  # no .pyc, or no worker any more
                    it = os.stat(loader.path)
                    signature = it.st_mtime_ns, it.st_ctime_ns, it.st_size, it.st_ino
                    main.send([(event, os.path.abspath(loader.path), signature)])
                    cached = importlib.util.cache_from_source(loader.path)
                    if os.stat(cached).st_ctime_ns <= it.st_ctime_ns:
                        os.unlink(cached)
            return plain(loader, name)

        loader_class.get_code = get_code

    def set_once() -> None:
        before_each_start(None)
        set_preamble(report, main, event)

    before_each_start(set_once)
