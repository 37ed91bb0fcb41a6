"""All that this package assumes of one CPython version or another.

Every ractor and the keeper import this module, so it imports slow modules only where it uses them.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import _thread
import atexit
import builtins
import itertools
import os
import sys
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

# Processes

# The functions of `signal`, without its conversion to enums, which slows a fork.
plain_signal: Any = _signal


class _AboutThreads:
    """Matches the message of one warning, as a compiled pattern would."""

    @staticmethod
    def match(message: str) -> bool:
        return "is multi-threaded, use of fork()" in message


def fork() -> int:
    """As os.fork, without the DeprecationWarning of Python 3.12 and later about other threads.

    Python counts native threads too, such as an allocator's. Whoever makes a template has decided
    that its threads do no harm, and under `-W error` the warning would lose us the child's pid.
    """
    # catch_warnings would make Python forget which warnings it has already shown once.
    filters, ignoring = warning_filters(), ("ignore", _AboutThreads, DeprecationWarning, None, 0)
    filters.insert(0, ignoring)
    try:
        pid = os.fork()
    finally:
        if ignoring in filters:  # A handler of the fork may have reset them.
            filters.remove(ignoring)
    if not pid and (threading := sys.modules.get("threading")):
        # An older Python leaves the parent's id in the child's main thread.
        threading.main_thread()._native_id = _thread.get_native_id()
    return pid


def has_other_threads() -> bool:
    """Whether Python has started a thread that still runs, with or without `threading`."""
    return _thread._count() > 0


def interpreter_flags() -> list[str]:
    """The options that would start another interpreter as this one was started."""
    import subprocess

    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    for name, value in sys._xoptions.items():  # The list above has only some of them.
        flags += ["-X", name if value is True else f"{name}={value}"]
    return flags


def environment() -> dict[bytes, bytes]:
    # Copying the dict inside is many times faster, and safe against other threads.
    return dict(getattr(os.environb, "_data", os.environb))


def run_exit_handlers() -> None:
    atexit._run_exitfuncs()


def clear_exit_handlers() -> None:
    """Drop the handlers of `atexit`, and keep existing `weakref.finalize`s from running at exit."""
    import weakref

    atexit._clear()
    finalize: Any = weakref.finalize
    if finalize._registered_with_atexit:
        finalize._registered_with_atexit = False
        for finalizer in list(finalize._registry):
            finalizer.atexit = False


# Warnings


def warning_filters() -> list[Any]:
    """The very list of filters that is in force. Since 3.14 a context can have one of its own."""
    import warnings

    get_filters = getattr(warnings, "_get_filters", None)
    filters: Any = get_filters() if get_filters else warnings.filters
    return filters  # type: ignore[no-any-return]


def replace_warning_filters(filters: list[Any]) -> None:
    import warnings

    warning_filters()[:] = filters
    warnings._filters_mutated()  # type: ignore[attr-defined]


# asyncio


def innermost_awaited(task: Any) -> Any:
    """The future at which a task, or the task that it awaits, is suspended. None if at none."""
    while hasattr(task, "_fut_waiter"):
        task = task._fut_waiter
    return task


def task_of_runner(frame: types.FrameType) -> Any:
    """The task that this frame is running, if it is a frame of `asyncio.Runner.run`."""
    asyncio = sys.modules.get("asyncio")
    is_runner = asyncio and frame.f_code is asyncio.Runner.run.__code__
    return frame.f_locals.get("task") if is_runner else None


# concurrent.futures


def has_done_callbacks(future: object) -> bool:
    """Whether `add_done_callback` has been called on this unfinished future."""
    return bool(vars(future)["_done_callbacks"])


# Objects and classes

_HEAP_TYPE = 1 << 9
_IMMUTABLE_TYPE = 1 << 8
# The built-in type `frozendict` of Python 3.15. It is empty before, and so matches no class.
FROZENDICT: tuple[Any, ...] = (builtins.frozendict,) if sys.version_info >= (3, 15) else ()  # type: ignore[attr-defined,unused-ignore]


def is_mutable_class(cls: type) -> bool:
    return cls.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE


def has_other_references(holder: object, name: str) -> bool:
    """Whether anything else refers to the value of the holder's attribute."""
    # How many references a call adds differs between versions, so compare with a known case.
    alone = types.SimpleNamespace(**{name: object()})
    return sys.getrefcount(getattr(holder, name)) > sys.getrefcount(getattr(alone, name))


# Functions

_GLOBAL_OPERATIONS = (
    *("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL"),
    *("LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"),
)
# Since 3.14, a class keeps a function that computes its annotations under one of these names.
ANNOTATE_FUNCTIONS = ("__annotate_func__", "__annotate__")
HAS_LAZY_IMPORTS = sys.version_info >= (3, 15)


def globals_used(code: types.CodeType) -> Iterator[str]:
    """The global names that this code reads or writes, not counting the code nested in it."""
    import dis

    return (it.argval for it in dis.get_instructions(code) if it.opname in _GLOBAL_OPERATIONS)


def is_written_by_dataclasses(code: types.CodeType) -> bool:
    return "__create_fn__" in code.co_qualname


def resolve_lazy_import(namespace: dict[str, Any], name: str, attributes: set[str]) -> None:
    """If a `lazy import` has bound this global, import it now, as its first use would.

    `lazy import a.b` puts `b` off until it is read, so this also reads those of `attributes`.
    """
    value: Any = namespace[name]
    if type(value) is getattr(types, "LazyImportType", None):
        value = namespace[name] = value.resolve()
    if type(value) is types.ModuleType:
        for waiting in list(getattr(sys, "lazy_modules", ())):
            below = waiting.removeprefix(f"{value.__name__}.")
            if below != waiting:
                module: object = value
                for part in itertools.takewhile(attributes.__contains__, below.split(".")):
                    module = getattr(module, part, None)


def reducers_for_annotations() -> dict[type, Callable[[Any], tuple[Any, ...]]]:
    """Since 3.14 a ForwardRef, such as a dataclass's field keeps, refers to all of its scope."""

    def reduce(reference: Any) -> tuple[Any, ...]:
        return _forward_reference, (reference.__forward_arg__, reference.__forward_module__)

    return {typing.ForwardRef: reduce} if sys.version_info >= (3, 14) else {}


def _forward_reference(text: str, module: str | None) -> object:
    return typing.ForwardRef(text, module=module)


def lazy_annotations(owner: Any) -> dict[str, Any] | None:
    """The annotations of a class or function, if they are computed on demand, as since 3.14.

    They are strings if they cannot be computed, for instance because they name something that is
    imported only for type checkers.
    """
    if sys.version_info >= (3, 14) and getattr(owner, "__annotate__", None) is not None:
        import annotationlib

        try:
            return annotationlib.get_annotations(owner)
        except Exception:
            return annotationlib.get_annotations(owner, format=annotationlib.Format.STRING)
    return None
