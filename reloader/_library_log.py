"""Which libraries an application imports, and which of them could be imported ahead of it.

Importing a library early is safe while the project has done nothing that the library's import
could see. A change to the environment is the exception: it is noted, and can be replayed.
"""

import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

Environment = tuple[tuple[str, str | None], ...]


class Library(NamedTuple):
    name: str
    # What the project had changed in the environment by then. None stands for a removal.
    environment: Environment
    # Whether the project's own code asked for it, rather than a library's function.
    is_direct: bool


class WronglyPreloaded(BaseException):
    """A library is already imported, but not as this application would have imported it.

    Not an Exception, so that the application's own `except` clauses let it through.
    """


class LibraryLog:
    def __init__(self) -> None:
        self.environment: dict[str, str | None] = {}
        self.preloadable: list[Library] = []
        self.on_preloadable: Callable[[Library], None] | None = None
        self._unconfirmed: dict[str, Library] = {}
        self._has_environments = False
        # Only the first start in a process sees libraries being imported as a cold start would.
        self._is_undisturbed = False

    def open(self, preloaded: Iterable[Library]) -> None:
        self._unconfirmed = {library.name: library for library in preloaded}
        self._has_environments = any(it.environment for it in self._unconfirmed.values())
        self._is_undisturbed = True

    def disturb(self) -> None:
        self._is_undisturbed = False

    def close(self, has_started: bool) -> None:
        unused, self._unconfirmed = self._unconfirmed, {}
        self.disturb()
        for name, library in unused.items():
            if has_started and library.is_direct and not is_standard(name):
                raise WronglyPreloaded(f"{name} is no longer imported")

    def _conditions(self) -> Environment:
        return tuple(sorted(self.environment.items()))

    @property
    def is_in_question(self) -> bool:
        """False while an import made now would be like that of every library not yet asked for."""
        return bool(self._unconfirmed) and (
            not self._is_undisturbed or bool(self.environment) or self._has_environments
        )

    def is_unconfirmed(self, name: str) -> bool:
        while name and self._unconfirmed:
            if name in self._unconfirmed:
                return True
            name = name.rpartition(".")[0]
        return False

    def asked_for(self, name: str) -> None:
        while name and self._unconfirmed:
            if library := self._unconfirmed.pop(name, None):
                if not self._is_undisturbed:
                    raise WronglyPreloaded(f"{name} is now imported after code that can affect it")
                if library.environment != self._conditions():
                    raise WronglyPreloaded(f"{name} is now imported in another environment")
            name = name.rpartition(".")[0]

    def begin(self, name: str, is_direct: bool) -> Library | None:
        if not self._is_undisturbed:
            return None
        library = Library(name, self._conditions(), is_direct)
        if self.on_preloadable is not None:
            self.on_preloadable(library)
        return library

    def end(self, library: Library) -> None:
        if self._is_undisturbed:
            self.preloadable.append(library)


def is_standard(name: str) -> bool:
    return name.partition(".")[0] in sys.stdlib_module_names
