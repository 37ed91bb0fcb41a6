"""Lets another process import the very code that this one has imported, whatever is on disk."""

from __future__ import annotations

import io
import marshal
import os
from collections.abc import Callable
from types import CodeType
from typing import Any

from .._system.nameless_file import nameless_file

# The path and the code of each of the project's modules, by name.
Compiled = dict[str, tuple[str, CodeType]]
# For each module: its path, and the size and offset of its code in the file that `pack` makes.
Places = dict[str, tuple[str, int, int]]


def pack(modules: Compiled) -> tuple[io.FileIO, Places]:
    """Write the modules' code to a file that can be sent through a port."""
    file, places = nameless_file("shunter-code"), {}
    for name, (path, code) in modules.items():
        offset = file.tell()
        places[name] = path, file.write(marshal.dumps(code)), offset
    return file, places


def unpack(file: io.FileIO, places: Places) -> Compiled:
    return {
        name: (path, marshal.loads(os.pread(file.fileno(), size, offset)))
        for name, (path, size, offset) in places.items()
    }


def make_installer() -> Callable[[io.FileIO, Places], None]:
    """Return a function that has its process import modules from what `pack` has made.

    The function is local and uses none of our globals. So it travels by value, and a ractor can
    call it without importing this package.
    """

    def import_from(file: io.FileIO, places: Places) -> None:
        import importlib.machinery
        import importlib.util
        import marshal
        import sys

        class Loader(importlib.machinery.SourceFileLoader):
            def get_code(self, name: str) -> Any:
                return marshal.loads(os.pread(file.fileno(), *places[self.name][1:]))

        class Finder:
            @staticmethod
            def find_spec(name: str, path: object = None, target: object = None) -> Any:
                if name not in places:
                    return None
                loader = Loader(name, places[name][0])
                return importlib.util.spec_from_file_location(name, loader.path, loader=loader)

        sys.meta_path.insert(0, Finder)

    return import_from
