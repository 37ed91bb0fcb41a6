"""The threads of compiled code that a fork would miss, and who has started them."""

import contextlib
import os
import sys

from .._libraries import reloader_internals
from .import_graph import ImportGraph

# Threads that a process works without, by the first 15 characters of their names. Any other may be
# waited for, as those of Go's runtime, of OpenMP and of polars' pool are.
_HARMLESS_THREADS = (
    "jemalloc_bg_thd",  # Returns free memory early. jemalloc turns that off in a fork.
    "polars-ooc-clea",  # Deletes the files that polars has spilled to, as its next start does too.
)
_PF_EXITING = 0x4  # Among the kernel's flags for a thread.


def native_threads() -> set[str]:
    """Return the id of each other thread that a fork would miss."""
    # numexpr starts its threads anew when it finds that the process id has changed. They have no
    # names to know them by, so it is asked to end them for a moment.
    resize = getattr(sys.modules.get("numexpr"), "set_num_threads", None)
    size = resize and resize(1)
    found = set(filter(_is_needed, _other_threads()))
    if resize:
        resize(size)
    return found


def _other_threads() -> set[str]:
    with reloader_internals.Unobserved(), contextlib.suppress(OSError):
        return set(os.listdir("/proc/self/task")) - {str(os.getpid())}
    return set()


def _is_needed(thread: str) -> bool:
    with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/stat", "rb") as file:
        name, _, fields = file.read().partition(b"(")[2].rpartition(b")")
        # A thread that has been joined is listed for a moment longer.
        if fields and not int(fields.split()[6]) & _PF_EXITING:
            return name.decode(errors="replace") not in _HARMLESS_THREADS
    return False


class ThreadStarters(reloader_internals.Listener):
    """Notes which package was being imported as each thread appeared. It listens after `graph`."""

    def __init__(self, graph: ImportGraph) -> None:
        self._graph, self._package = graph, graph.root.package
        self._starters: dict[str, str] = {}

    def before_import(self, name: str) -> None:
        # Listing the threads at every module would slow the import down.
        package = current.package if (current := self._graph.current) else self._package
        if package != self._package and package not in sys.stdlib_module_names:
            self._note_new_threads()
            self._package = package

    def after_import(self, name: str, module: object) -> None:
        self.before_import(name)

    def _note_new_threads(self) -> None:
        self._starters |= dict.fromkeys(_other_threads() - self._starters.keys(), self._package)

    def culprit(self) -> str:
        """Name the import that started the oldest thread which a fork would miss, or return ""."""
        self._note_new_threads()
        needed, server = native_threads(), self._graph.root.package
        package = next((it for thread, it in self._starters.items() if thread in needed), server)
        return "" if package == server else f"the import of {package}"
