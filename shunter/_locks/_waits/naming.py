"""Calls a lock what the application's source calls it. No name is ever made from a value."""

from collections.abc import Iterator
from types import FrameType

from .._frames import slots
from .._frames.bytecode import outline
from .._frames.peeking import attributes, evaluate, kinds, peek
from .holds import unwrapped
from .waits import Wait

# Where the object that the application knows keeps the one that is waited for.
_INSIDES = (
    ("_lock",),
    ("pool",),
    ("sync_engine", "pool"),
    ("_transport", "_pool"),
)


class Names:
    """`own` are the application's frames of one stack, outermost first."""

    def __init__(self) -> None:
        self._globals: dict[int, dict[int, str]] = {}
        self._spellings: dict[tuple[int, int, int], str | None] = {}
        self._first: dict[int, str] = {}

    def for_hold(self, resource: object, own: list[FrameType]) -> str | None:
        """In the holder's words: a waiter's `target.lock` is its holder's `source.lock`."""
        name = self._global_name(resource, own) or _local_name(resource, own)
        return name or self._first.get(id(resource))

    def for_wait(self, wait: Wait, own: list[FrameType]) -> str | None:
        resource = wait.resource
        if resource is None:
            return None
        if "ractor_core.Ractor" in kinds(resource) and type(name := peek(resource, "_name")) is str:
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
        """One name for everybody, where each function may have its own: `self.guard`, `lock`."""
        for frame in frames:
            key = id(frame.f_globals)
            if key not in self._globals:
                self._globals[key] = _index(list(dict.items(frame.f_globals)))
            if name := self._globals[key].get(id(resource)):
                return name
        return None


def _spelling(wait: Wait, frame: FrameType) -> str | None:
    action = outline(frame.f_code).action_at(frame.f_lasti)
    if action is None or action.subject is None:
        return None
    value = evaluate(action.subject, frame)
    if any(it is wait.resource for it in _with_insides(value)):
        return action.subject.text
    # `with lock_for(key):` cannot be evaluated, but it is what the line is waiting for.
    is_direct = action.method in (None, "acquire") and wait.kind in ("lock", "semaphore")
    return action.subject.text if value is None and is_direct else None


def _local_name(resource: object, frames: list[FrameType]) -> str | None:
    for frame in frames:
        names = slots.variable_names(frame.f_code)
        variables = [(name, slots.variable(frame, name)) for name in names]
        if name := next((name for name, thing in _names(variables) if thing is resource), None):
            return name
    return None


def _with_insides(value: object) -> list[object]:
    own = attributes(value)
    return [value, unwrapped(value), *[peek(value, *path) for path in _INSIDES if path[0] in own]]


def _index(variables: list[tuple[str, object]]) -> dict[int, str]:
    names: dict[int, str] = {}
    for name, thing in _names([(name, value) for name, value in variables if type(name) is str]):
        names.setdefault(id(thing), name)
    return names


def _names(variables: list[tuple[str, object]]) -> Iterator[tuple[str, object]]:
    """What can be named by these variables, and then what by their attributes."""
    for name, value in variables:
        for thing in _with_insides(value):
            yield name, thing
    for name, value in variables:
        if "builtins.module" not in kinds(value):
            for attribute, thing in list(attributes(value).items()):
                if type(attribute) is str:
                    yield f"{name}.{attribute}", thing
