"""The globals of the library modules that the project calls into.

A library that notes down only a name or a number holds no object of the project's, so no escape
shows. Its own footprint does.
"""

import sys
from collections.abc import Iterable, Iterator
from types import BuiltinFunctionType, FunctionType, ModuleType

from ._escapes import is_cache_name
from ._footprint import Footprint
from ._library_log import is_standard
from ._roots import OUR_PACKAGES


def home_of(thing: object) -> str:
    """The name of the module that defines a module, function, class or instance."""
    if issubclass(type(thing), ModuleType):
        return str(vars(thing).get("__name__"))
    is_definition = issubclass(type(thing), FunctionType | BuiltinFunctionType | type)
    return str((thing if is_definition else type(thing)).__module__)


def homes_of(module: ModuleType, names: Iterable[str]) -> set[str]:
    """A library module, and those that define these names of it."""
    values = vars(module)
    homes = {home_of(module), *(home_of(values[name]) for name in names if name in values)}
    # What the standard library keeps is part of the state of the process.
    return {
        home
        for home in homes
        if not is_standard(home)
        and home.partition(".")[0] not in OUR_PACKAGES
        and type(sys.modules.get(home)) is ModuleType
    }


class LibraryState:
    def __init__(self) -> None:
        self._footprints: dict[str, Footprint] = {}

    def homes(self) -> set[str]:
        return set(self._footprints)

    def is_watching(self, homes: set[str]) -> bool:
        return homes <= self._footprints.keys()

    def watch(self, homes: set[str]) -> None:
        for home in (homes & sys.modules.keys()) - self._footprints.keys():
            self._footprints[home] = Footprint(sys.modules[home], set(), lambda name: False)

    def changes(self, homes: Iterable[str]) -> Iterator[tuple[ModuleType, str]]:
        """Each change is told once."""
        for home in homes:
            footprint, module = self._footprints[home], sys.modules.get(home)
            if module is not None and (names := footprint.changes()):
                footprint.take()
                yield from ((module, it) for it in sorted(names) if not _is_a_cache(module, it))

    def forgive(self) -> None:
        """For changes that requests, or the libraries' own imports, have made."""
        for _ in self.changes(list(self._footprints)):
            pass


def _is_a_cache(module: ModuleType, name: str) -> bool:
    value = vars(module).get(name)
    # A package that imports its parts on demand notes them among its globals.
    is_definition = type(value) is FunctionType or issubclass(type(value), type)
    is_lazy_export = is_definition and "__getattr__" in vars(module)
    return is_cache_name(name) or is_lazy_export
