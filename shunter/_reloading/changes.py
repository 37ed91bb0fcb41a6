"""What has changed since the code was loaded."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator

from .._libraries import reloader_internals
from .echoes import EchoGuard
from .watch_rules import WatchRules

# A file that fails to load this soon after a write may be only half written.
_HALF_WRITTEN_SECONDS = 0.3


class Changes:
    """Compares the files with `states`, which is the record of what the code was loaded from.

    Whoever loads the code adds to that record. A changed path is dropped from it as its reload
    begins, and comes back when the new code reads it.
    """

    def __init__(
        self,
        states: reloader_internals.FileStates,
        roots: reloader_internals.Roots,
        rules: WatchRules | None = None,
        read_reports: Callable[[], None] = lambda: None,
    ) -> None:
        """Without `rules`, every change counts. `read_reports` adds to `states` at once whatever
        other processes have reported so far."""
        self.states, self.roots, self.rules = states, roots, rules
        self.echoes = EchoGuard(states, roots, self._is_like_code)
        self._read_reports = read_reports
        # The modules that the load under way is for, as they were when it began.
        self._saved: list[reloader_internals.FileSeen] = []

    def find(self) -> set[str]:
        """Return the paths that have changed, or nothing if none of them calls for a reload."""
        states = self.states
        if self.rules is not None:
            new = [it for it in self.rules.new_named_files() if not states.knows(it)]
            states.add(reloader_internals.FileSeen(path, None, None) for path in new)
        if changed := self._compare():
            # A worker reports a write of its own before it makes it, but that may still be unread.
            self._read_reports()
            if not all(states.knows(it) and not states.has_listing(it) for it in changed):
                return self._compare()
        return changed

    def _compare(self) -> set[str]:
        changed = self.echoes.without_echoes(self.states.changed())
        return changed if self.rules is None or any(map(self.rules.matters, changed)) else set()

    async def settle(self, changed: set[str]) -> set[str]:
        """Wait until the save of these paths is complete, and return what has changed by then."""
        for pause in reloader_internals.settle(self.states, changed, self.echoes.patience(changed)):
            await asyncio.sleep(pause)
        return self.echoes.without_echoes(changed)

    @contextlib.contextmanager
    def loading(self, changed: set[str]) -> Iterator[None]:
        """Wrap a load of the application, which these changed paths have caused."""
        self.echoes.begin_load(changed)
        self.states.forget(changed)
        # The fix of a broken save must be noticed, even if the load never gets to that file.
        self._saved = [reloader_internals.see_file(it) for it in changed if it.endswith(".py")]
        try:
            yield
        finally:
            self.states.add(self._saved)
            self._saved = []
            self.echoes.loads.end()

    def has_new_code(self) -> bool:
        """Whether code has been saved since the load under way began.

        Data files do not count, because the load's own build step may be writing them.
        """
        unread = [it for it in self._saved if not self.states.knows(it.path)]
        is_saved_again = any(map(reloader_internals.has_changed, unread))
        return is_saved_again or any(map(self._is_like_code, self.find()))

    async def find_after_failure(self, loaded: set[str]) -> set[str]:
        """Like `find`, but wait a moment for more if a loaded file may have been half written."""
        written = [seen[1] / 1e9 for seen in map(reloader_internals.signature, loaded) if seen]
        age = max(time.time() - max(written, default=0), 0)
        deadline = time.monotonic() + _HALF_WRITTEN_SECONDS - age
        while not (changed := self.find()) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        return changed

    def _is_like_code(self, path: str) -> bool:
        """Whether uvicorn would restart for this file, so that no save of it may be missed."""
        return path.endswith(".py") or bool(self.rules and self.rules.needs_new_process(path))
