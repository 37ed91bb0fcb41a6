"""Hooks that report what the process does: audit events, and calls that raise no such event."""

import contextlib
import functools
import itertools
import operator
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType, FunctionType
from typing import Any, TypeVar, cast

from ._cpython import IMPORTLIB_FILE
from ._registry import FunctionPatch, PermanentHook

F = TypeVar("F", bound=Callable[..., Any])
# A handler is given the frame that made the call, and the call's arguments.
Handler = Callable[[FrameType, tuple[Any, ...]], None]

# id() raises an audit event, which is slow while our audit hook is installed. This is as unique.
identity = object.__hash__


class _HookState(threading.local):
    is_unobserved = False


here = _HookState()
_handlers: dict[str, tuple[Handler, ...]] = {}
_error_handlers: list[Callable[[Exception], None]] = []


class Unobserved:
    """Turns off all hooks in this thread, so that our own work is not taken for the app's."""

    def __enter__(self) -> None:
        self._was_unobserved, here.is_unobserved = here.is_unobserved, True

    def __exit__(self, *_: object) -> None:
        here.is_unobserved = self._was_unobserved


def is_unobserved() -> bool:
    return here.is_unobserved


@contextlib.contextmanager
def giving_errors_to(on_error: Callable[[Exception], None]) -> Iterator[None]:
    """Inside the block, keep an exception in a handler from being raised in the hooked call."""
    _error_handlers.append(on_error)
    try:
        yield
    finally:
        _error_handlers.remove(on_error)


def subscribe(event: str, handler: Handler) -> None:
    """Call `handler` for each audit event of this name."""
    _audit_hook.open()
    _handlers[event] = (*_handlers.get(event, ()), handler)


def unsubscribe(event: str, handler: Handler) -> None:
    if others := tuple(it for it in _handlers.pop(event) if it != handler):
        _handlers[event] = others


def _audit(
    event: str,
    arguments: tuple[Any, ...],
    # The hook outlives this module's globals, which become None as the interpreter ends.
    handlers: dict[str, tuple[Handler, ...]] = _handlers,
    here: _HookState = here,
    own_frame: Callable[[], FrameType] = sys._getframe,
) -> None:
    if event in handlers and not here.is_unobserved:
        here.is_unobserved = True
        try:
            if caller := own_frame().f_back:
                for handler in handlers.get(event, ()):
                    handler(caller, arguments)
        except Exception as error:
            _pass_on(error)
        finally:
            here.is_unobserved = False


def _pass_on(error: Exception) -> None:
    if not _error_handlers:
        raise error
    _error_handlers[-1](error)


_audit_hook = PermanentHook(sys, "addaudithook", _audit)


class CallHook:
    """Wraps a module's function, and reports each call to a handler.

    It is an object so that, like a built-in function, it does not become a method when a class
    stores it.
    """

    def __init__(self, module: object, name: str, handler: Handler) -> None:
        self.patch = FunctionPatch(module, name, self)
        self._handler = handler
        functools.update_wrapper(self, self.patch.plain, updated=())

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self.patch.users and not here.is_unobserved:
            with Unobserved():
                try:
                    self._handler(sys._getframe(1), arguments)
                except Exception as error:
                    _pass_on(error)
        return self.patch.plain(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.itemgetter(0), ((self.patch.plain,),)


def part_of_importlib(function: F) -> F:
    """Make a function's frames look like importlib's.

    Python leaves importlib's frames out of tracebacks, and does not blame them for warnings. It
    knows them by the name of their file.
    """
    plain = cast(FunctionType, function)
    plain.__code__ = plain.__code__.replace(co_filename=IMPORTLIB_FILE)
    return function


def places_of(kind: type, things: list[Any]) -> Iterator[int]:
    """Return the indexes of the items of exactly this type, without running any Python code."""
    kinds = map(type, things)
    return itertools.compress(itertools.count(), map(operator.is_, kinds, itertools.repeat(kind)))


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
