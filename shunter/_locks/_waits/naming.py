"""Calls a lock what the application's source calls it. No name is ever made from a value."""

from collections.abc import Iterator
from types import FrameType

from .._frames import slots
from .._frames.bytecode import outline
from .._frames.peeking import attributes, evaluate, kinds, peek
from .._frames.stacks import is_app_file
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
    def __init__(self) -> None:
        self._globals: dict[int, dict[int, str]] = {}
        self._spellings: dict[tuple[int, int, int], str | None] = {}
        self._first: dict[int, str] = {}

    def for_hold(self, resource: object, frames: list[FrameType]) -> str | None:
        """In the holder's words: a waiter's `target.lock` is its holder's `source.lock`."""
        own = [frame for frame in frames if is_app_file(frame.f_code.co_filename)]
        name = self._global_name(resource, own) or _local_name(resource, own)
        return name or self._first.get(id(resource))

    def for_wait(self, wait: Wait, frames: list[FrameType]) -> str | None:
        resource = wait.resource
        if resource is None:
            return None
        if "ractor_core.Ractor" in kinds(resource) and type(name := peek(resource, "_name")) is str:
            return name
        last = next((it for it in reversed(frames) if is_app_file(it.f_code.co_filename)), None)
        spelled = None
        if last is not None:
            place = (id(resource), id(last.f_code), last.f_lasti)
            if place not in self._spellings:
                self._spellings[place] = _spelling(wait, last)
            spelled = self._spellings[place]
        if id(resource) not in self._first:
            own = [frame for frame in reversed(frames) if is_app_file(frame.f_code.co_filename)]
            name = self._global_name(resource, own) or spelled or _local_name(resource, own)
            if name is None:
                return None
            self._first[id(resource)] = name
        name = self._first[id(resource)]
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
        if name := _index([(it, slots.variable(frame, it)) for it in names]).get(id(resource)):
            return name
    return None


def _with_insides(value: object) -> Iterator[object]:
    yield value
    yield unwrapped(value)
    own = attributes(value)
    for path in _INSIDES:
        if path[0] in own:
            yield peek(value, *path)


def _index(variables: list[tuple[str, object]]) -> dict[int, str]:
    """Names by identity: of the variables, and failing that of their attributes."""
    names: dict[int, str] = {}
    variables = [(name, value) for name, value in variables if type(name) is str]
    for name, value in variables:
        for thing in _with_insides(value):
            names.setdefault(id(thing), name)
    for name, value in variables:
        if "builtins.module" not in kinds(value):
            for attribute, thing in list(attributes(value).items()):
                if type(attribute) is str:
                    names.setdefault(id(thing), f"{name}.{attribute}")
    return names
