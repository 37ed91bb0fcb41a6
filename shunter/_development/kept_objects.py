"""Whether a resume would lose anything of the objects that `reloader.keep` has made."""

import gc
import operator
from collections.abc import Iterable
from types import BuiltinFunctionType, FunctionType, ModuleType

_VALUES = {str, bytes, int, float, bool, complex, type(None), object}
_CONTAINERS = {dict, list, set, frozenset, tuple, object}
_DEFINITIONS = (type, FunctionType, BuiltinFunctionType, ModuleType)
_IMMUTABLE_TYPE = 1 << 8  # as every class that is written in C is
_MOST_OBJECTS = 100_000


def _contents(kept: Iterable[object]) -> list[object] | None:
    """Return all objects inside these, in order, or None if there are too many or C hides some."""
    found, seen = list(kept), set()
    for thing in found:
        kind = type(thing)
        if kind in _VALUES or issubclass(kind, _DEFINITIONS) or id(thing) in seen:
            continue
        is_plain = all(
            it in _CONTAINERS or not it.__flags__ & _IMMUTABLE_TYPE for it in kind.__mro__
        )
        if not is_plain or len(found) > _MOST_OBJECTS:
            return None
        seen.add(id(thing))
        found += [*(dict.keys(thing) if isinstance(thing, dict) else ()), *gc.get_referents(thing)]
    return found


class KeptObjects:
    """A snapshot of the kept objects' contents. Create it when the import is over."""

    def __init__(self, kept: Iterable[object]) -> None:
        """`kept` is a view, which has those that are made later too."""
        self._kept = kept
        self._then = _contents(kept)

    def would_be_lost(self, in_checkpoint: int) -> bool:
        """Whether a checkpoint lacks any kept object, or any change made to one since the import.

        The checkpoint has the first `in_checkpoint` objects, as the import left them.
        """
        now, then = _contents(self._kept), self._then
        if now is None or then is None or len(list(self._kept)) > in_checkpoint:
            return True
        return len(now) != len(then) or not all(map(operator.is_, now, then))
