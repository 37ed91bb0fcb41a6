"""What starting a ractor needs of a template: which one it is, or how to start the default one."""

from __future__ import annotations

import functools
import marshal
import os
import sys

from .. import _cpython
from .._transport.keeper_link import PACKAGE_FOLDER, link

# The keeper adds the creator's path to the arguments. It comes last for now,
# so that none of its modules shadows one that we import. But the package is the creator's very
# own, even if another version is installed.
_PROGRAM = (
    "import sys; sys.path[:] = [*filter(None, sys.path), *sys.argv[4:], sys.argv[3]];"
    " from importlib import machinery, util;"
    " spec = machinery.PathFinder.find_spec('ractor_core', sys.argv[3:4]);"
    " sys.modules[spec.name] = package = util.module_from_spec(spec);"
    " spec.loader.exec_module(package);"
    " from ractor_core._processes.template_process import serve;"
    " serve(*map(int, sys.argv[1:3]))"
)


class BaseTemplate:
    """The part of `Template` that `Ractor` needs. It is separate to avoid a circular import."""

    _id: int
    # A server's workers set logging, warnings and signals up for themselves, as a cold start does.
    _for_workers = False


def recipe(template: int, settings: bytes, streams: list[int]) -> bytes:
    """Return the command and settings with which the keeper starts a template like this process."""
    program = [_PROGRAM, str(template), str(link.main), os.path.dirname(PACKAGE_FOLDER)]
    return marshal.dumps((template, [sys.executable, *_flags(), "-c", *program], settings, streams))


@functools.cache
def _flags() -> list[str]:
    is_unbuffered = getattr(sys.__stdout__, "write_through", False)
    return [*_cpython.interpreter_flags(), *(["-u"] if is_unbuffered else [])]
