"""All that this package assumes of one CPython version or another.

When a new CPython comes out, check each name here against it, raise `_LATEST_TESTED`, and then run
the tests on it.
"""

import contextlib
import dis
import functools
import gc
import glob
import itertools
import logging
import os
import sys
import sysconfig
from types import CodeType, FrameType, FunctionType
from typing import Any

_LATEST_TESTED = (3, 15)
# Whether the test suite has run on this interpreter. The variable lets a test force the fallback.
IS_TESTED = (
    sys.implementation.name == "cpython"
    and sys.version_info[:2] <= _LATEST_TESTED
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
    and not os.environ.get("SHUNTER_UNTESTED_PYTHON")
)


def warn_if_untested(logger: logging.Logger) -> None:
    if not IS_TESTED:
        logger.warning(
            "Shunter has not been tested on this Python (%s). To be safe, a reload runs each edited"
            " module again instead of swapping its function bodies, and /debug/locks does not say"
            " who holds a lock.",
            sys.version.partition(" (")[0],
        )


# The import system. Both modules are frozen into the interpreter, and have no public name.

bootstrap: Any = sys.modules["_frozen_importlib"]
bootstrap_external: Any = sys.modules["_frozen_importlib_external"]
# Every import of a module that is not loaded calls this function of `bootstrap`, and so does every
# `import_module`.
FIND_AND_LOAD = "_find_and_load"
# Python removes importlib's frames from a traceback only if they end in a call of this.
call_with_frames_removed = bootstrap._call_with_frames_removed
# Python leaves the frames of this file out of tracebacks, and does not blame them for warnings.
IMPORTLIB_FILE = "<frozen importlib._bootstrap_external>"


def is_handling_fromlist(frame: FrameType) -> bool:
    """Whether this frame of importlib imports the names of `from package import a, b`."""
    return frame.f_code.co_name == "_handle_fromlist"


def raw_environment() -> dict[Any, Any]:
    """Return the dict behind os.environ, which can be compared without decoding every entry."""
    return os.environ._data  # type: ignore[attr-defined, no-any-return]


def classes_that_keep_lstat() -> list[type]:
    """Return the classes with their own reference to `os.lstat`, as `Path.glob` has in 3.13."""
    globber = getattr(glob, "_StringGlobber", None)
    return [globber] if globber and "lstat" in vars(globber) else []


def path_tests_without_stat() -> list[str]:
    """Return the functions of os.path that are written in C, as these are on Windows."""
    names = ("exists", "lexists", "isfile", "isdir", "islink")
    return [it for it in names if not isinstance(getattr(os.path, it), FunctionType)]


# Code objects

# From 3.14 on, the compiler gathers a scope's annotations into one function of this name.
ANNOTATE = "__annotate__"
ANNOTATION_GLOBALS = (ANNOTATE, "__conditional_annotations__")
HAS_LAZY_ANNOTATIONS = sys.version_info >= (3, 14)

_BINDING_OPERATIONS = bytes(
    dis.opmap[name]
    for name in (
        "CACHE", "NOP", "RESUME", "EXTENDED_ARG", "POP_TOP", "SWAP", "COPY",
        "LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT", "LOAD_NAME",
        "STORE_NAME", "STORE_GLOBAL", "IMPORT_NAME", "IMPORT_FROM", "IMPORT_STAR", "BUILD_TUPLE",
        "CALL_INTRINSIC_1", "MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE",
        "RETURN_CONST", "RETURN_VALUE",
    )
    if name in dis.opmap
)  # fmt: skip


def only_binds_names(code: CodeType) -> bool:
    """Whether a module's code surely does no more than import, and name constants and functions."""
    return IS_TESTED and not code.co_code[::2].translate(None, _BINDING_OPERATIONS)


def class_first_line(cls: type) -> int | None:
    """Return the line by which inspect.getsource finds a class, from Python 3.13 on."""
    line = type.__dict__["__dict__"].__get__(cls).get("__firstlineno__")
    return line if type(line) is int else None


def update_class(cls: type, old: CodeType, new: CodeType) -> None:
    """Update what the compiler has stored in a class whose body moved, or whose methods changed."""
    notes: dict[str, object] = {"__firstlineno__": new.co_firstlineno}
    # Disassembling is slow, and is needed only if the methods assign to other attributes now.
    if _tuples(old) != _tuples(new):
        for load, store in itertools.pairwise(
            it for it in dis.get_instructions(new) if it.opname != "EXTENDED_ARG"
        ):
            if (store.opname, store.argval) == ("STORE_NAME", "__static_attributes__"):
                notes[store.argval] = load.argval
    for name, value in notes.items():
        with contextlib.suppress(TypeError):  # its metaclass is written in C
            type.__setattr__(cls, name, value)


def _tuples(code: CodeType) -> list[object]:
    return [it for it in code.co_consts if type(it) is tuple]


# Which code has run

monitoring: Any = getattr(sys, "monitoring", None)
# Python 3.11 counts up from COLD to WARM, in each code object, to know when to specialize it.
_WARM_UP_OFFSET, COLD, WARM = 52, -8, 0


@functools.cache
def can_read_warm_up() -> bool:
    """Whether a code object's warm-up counter can be read, to tell if the code has run.

    Python 3.11 has no sys.monitoring, and a profile function would double the import's time.
    """
    probe = compile("None", "<probe>", "eval")
    with contextlib.suppress(ImportError):
        if IS_TESTED and warm_up(probe) == COLD:
            eval(probe)
            return warm_up(probe) == COLD + 1
    return False


def warm_up(code: CodeType) -> int:
    """Return the counter of a code object on Python 3.11. Call it only if `can_read_warm_up()`."""
    import ctypes

    return ctypes.c_short.from_address(id(code) + _WARM_UP_OFFSET).value


# Reference counts


def reference_counts(things: list[Any] | tuple[Any, ...]) -> list[int]:
    """Return how many references each thing has, apart from its place in `things`."""
    # map() passes each object in the same way on every version, which bytecode does not.
    return [count - _OWN_REFERENCES for count in map(sys.getrefcount, things)]


_OWN_REFERENCES = next(map(sys.getrefcount, [object()]))

LruCache = functools._lru_cache_wrapper


def lru_cache_contents(cached_function: object) -> list[object]:
    """Return what an lru_cache holds. It has each key twice: in a list of calls, and in a dict."""
    held = gc.get_referents(cached_function)
    return held + gc.get_referents(*(it for it in held[-6:] if type(it) is dict))
