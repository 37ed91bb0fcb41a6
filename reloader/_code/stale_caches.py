"""Finding the `functools.cache` results that an edit has outdated, so that a patch shows."""

import weakref
from collections import defaultdict
from collections.abc import Iterable
from types import CodeType

from .._files.caching import cached_functions, unwrap
from .._hooks import Unobserved
from .comparing import is_function
from .importing import Importer, Source
from .running import nested_code

# A function's file and qualified name, which stay the same from one version to the next.
_Function = tuple[str, str]


class StaleCaches:
    """Clears the caches of edited functions, and of the project's functions that may call one.

    A function may call any other whose name it mentions, and whatever that one may call.
    """

    def __init__(self, importer: Importer) -> None:
        self._sources = importer.sources
        self._scanned: weakref.WeakSet[Source] = weakref.WeakSet()
        self._callers: defaultdict[str, set[_Function]] = defaultdict(set)

    def clear(self, source: Source, edited: list[CodeType]) -> None:
        """`edited` is the new code of the functions in `source` that have changed."""
        with Unobserved():
            self._scanned.discard(source)
            caches = {
                cache: functions
                for cache in list(cached_functions.wrappers)
                if (functions := self._project_functions_behind(cache))
                and cache.cache_info().currsize
            }
            stale = self._with_their_callers(edited) if caches else set()
            for cache, functions in caches.items():
                if functions & stale:
                    cache.cache_clear()

    def _project_functions_behind(self, cache: object) -> set[_Function]:
        codes = (it.__code__ for it in unwrap(cache))
        return {_function_of(it) for it in codes if it.co_filename in self._sources}

    def _with_their_callers(self, edited: list[CodeType]) -> set[_Function]:
        for sources in list(self._sources.values()):
            for source in sources:
                if source not in self._scanned:
                    self._scanned.add(source)
                    self._scan(source.steps)
        pending = list(map(_function_of, edited))
        found = set(pending)
        for _, qualified_name in pending:
            callers = self._callers[qualified_name.rpartition(".")[2]] - found
            found |= callers
            pending += callers
        return found

    def _scan(self, steps: Iterable[CodeType]) -> None:
        for step in steps:
            for code in filter(is_function, nested_code(step)):
                for name in {name for it in nested_code(code) for name in it.co_names}:
                    self._callers[name].add(_function_of(code))


def _function_of(code: CodeType) -> _Function:
    return code.co_filename, code.co_qualname
