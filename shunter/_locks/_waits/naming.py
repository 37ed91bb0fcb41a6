"""Calls a lock what the application's source calls it. No name is ever made from a value."""

from collections.abc import Mapping
from types import FrameType, ModuleType

from ractor_core._internal_api import given_name

from ... import _cpython
from .._frames import slots
from .._frames.bytecode import code_info
from .._frames.peeking import attributes, evaluate, peek
from .holds import unwrapped
from .waits import ResourceWait

# Where the object that the application knows keeps the one that is waited for.
_INNER_PATHS = (
    (_cpython.CONDITION_LOCK,),
    ("pool",),
    ("sync_engine", "pool"),
    ("_transport", "_pool"),
)


class Names:
    """Finds names for locks and pools. `own` is a stack's application frames, outermost first."""

    def __init__(self) -> None:
        self._globals: dict[int, dict[int, str]] = {}
        self._spellings: dict[tuple[int, int, int], str | None] = {}
        self._first: dict[int, str] = {}

    def for_hold(self, resource: object, own: list[FrameType]) -> str | None:
        """Return the holder's name for a resource, which may differ from the waiter's name."""
        name = self._global_name(resource, own) or _local_name(resource, own)
        return name or self._first.get(id(resource))

    def for_wait(self, wait: ResourceWait, own: list[FrameType]) -> str | None:
        resource = wait.resource
        if resource is None:
            return None
        if type(name := given_name(resource)) is str:
            return name
        key, spelled = id(resource), None
        if own:
            last = own[-1]
            place = (key, id(last.f_code), last.f_lasti)
            if place not in self._spellings:
                self._spellings[place] = _spelling(wait, last)
            spelled = self._spellings[place]
        if key not in self._first:
            own = own[::-1]
            name = self._global_name(resource, own) or spelled or _local_name(resource, own)
            if name is None:
                return None
            self._first[key] = name
        name = self._first[key]
        return name if spelled in (None, name) else f"{name} (here {spelled})"

    def _global_name(self, resource: object, frames: list[FrameType]) -> str | None:
        """Return the resource's name at module level, which is the same for every function."""
        for frame in frames:
            key = id(frame.f_globals)
            if key not in self._globals:
                self._globals[key] = _index(list(dict.items(frame.f_globals)))
            if name := self._globals[key].get(id(resource)):
                return name
        return None


def _spelling(wait: ResourceWait, frame: FrameType) -> str | None:
    action = code_info(frame.f_code).action_at(frame.f_lasti)
    if action is None or action.subject is None:
        return None
    value = evaluate(action.subject, frame)
    insides = () if value is None else _with_insides(value, attributes(value))
    if any(it is wait.resource for it in insides):
        return action.subject.text
    # `with lock_for(key):` cannot be evaluated, but it is what the line is waiting for.
    is_direct = action.method in (None, "acquire") and wait.kind in ("lock", "semaphore")
    return action.subject.text if value is None and is_direct else None


def _local_name(resource: object, frames: list[FrameType]) -> str | None:
    for frame in frames:
        variables = [(it, slots.variable(frame, it)) for it in slots.variable_names(frame.f_code)]
        for thing, words in _nameable(variables):
            if thing is resource:
                return ".".join(words)
    return None


def _with_insides(value: object, own: Mapping[str, object]) -> list[object]:
    return [
        value,
        unwrapped(value),
        *[peek(value, *path) for path in _INNER_PATHS if path[0] in own],
    ]


def _index(variables: list[tuple[str, object]]) -> dict[int, str]:
    return {id(thing): ".".join(words) for thing, words in reversed(_nameable(variables))}


def _nameable(variables: list[tuple[str, object]]) -> list[tuple[object, tuple[str, ...]]]:
    """Return the objects that the variables can name: their values, then their attributes."""
    direct: list[tuple[object, tuple[str, ...]]] = []
    dotted: list[tuple[object, tuple[str, ...]]] = []
    for name, value in variables:
        if value is None or type(name) is not str:
            continue
        own = attributes(value)
        direct += [(thing, (name,)) for thing in _with_insides(value, own)]
        if own and not issubclass(type(value), ModuleType):
            dotted += [(it, (name, key)) for key, it in list(own.items()) if type(key) is str]
    return direct + dotted
