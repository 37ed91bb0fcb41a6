"""Templates: the single-threaded processes that ractors are forked from."""

from __future__ import annotations

import functools
import marshal
import os
import sys
from collections.abc import Callable
from typing import Any, NoReturn, Self, TypeVar

from . import _preamble, _surroundings
from ._copying import decode, encode_call
from ._descriptors import standard_streams
from ._errors import RemoteError
from ._failures import unpack_error
from ._interrupts import uninterruptible
from ._link import PACKAGE_FOLDER, Question, link
from ._waiting import NotYet, answer_to, await_, wait

T = TypeVar("T")
# The keeper adds the creator's path to the arguments. It comes last for now,
# so that none of its modules shadows one that we import. But the package is the creator's very
# own, even if another version is installed.
_PROGRAM = (
    "import sys; sys.path[:] = [*filter(None, sys.path), *sys.argv[4:], sys.argv[3]];"
    " from importlib import machinery, util;"
    " spec = machinery.PathFinder.find_spec('ractor_core', sys.argv[3:4]);"
    " sys.modules[spec.name] = package = util.module_from_spec(spec);"
    " spec.loader.exec_module(package);"
    " from ractor_core._template_process import serve; serve(*map(int, sys.argv[1:3]))"
)


class Template:
    """A fresh interpreter to load things into once, and then fork ractors from.

    It starts in the background. Calls and forks are served in the order they were asked for.
    """

    # A server's workers set logging, warnings and signals up for themselves, as a cold start does.
    _for_workers = False

    @uninterruptible
    def __init__(self) -> None:
        self._id = link.new_id()
        self._owner = link.me
        streams = standard_streams()
        link.tell("start_template", recipe(self._id, _surroundings.capture(), streams), fds=streams)
        if preamble := _preamble.pack_for(self._id):
            task = encode_call(self._id, _preamble.run_in_template, (preamble,))
            link.tell("call", self._id, link.new_id(), task)

    @uninterruptible
    def run(self, function: Callable[..., T], *args: Any, timeout: float | None = None) -> T:
        """Call `function` in the template itself. A timeout ends the wait, not the call."""
        return _result(wait(self._call(function, args), timeout, "the template"))  # type: ignore[no-any-return]

    @uninterruptible
    async def arun(self, function: Callable[..., T], *args: Any, timeout: float | None = None) -> T:
        return _result(await await_(self._call(function, args), timeout, "the template"))  # type: ignore[no-any-return]

    def close(self) -> None:
        """End the template, and any call that it is in. Its ractors go on."""
        if self._owner == link.me:
            link.tell_if_connected("close_template", self._id)

    def _call(self, function: object, args: tuple[Any, ...]) -> Callable[[], Question | NotYet]:
        if not callable(function):
            raise TypeError(f"a template runs a function, not {function!r}")
        task = encode_call(self._id, function, args)
        return functools.partial(answer_to, link.ask("call", self._id, link.new_id(), task))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Template stays with the ractor that made it")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.close()


def worker_template() -> Template:
    """As Template(), but its ractors have nothing of their creator's logging and warnings."""
    template = Template()
    template._for_workers = True
    return template


def _result(question: Question) -> Any:
    how, payload = question.answer
    if not how:
        return decode(payload)
    raise RemoteError(f"the template {how}") from (unpack_error(payload) if payload else None)


def recipe(template: int, surroundings: bytes, streams: list[int]) -> bytes:
    """What the keeper needs to start a template that is like this process."""
    program = [_PROGRAM, str(template), str(link.main), os.path.dirname(PACKAGE_FOLDER)]
    return marshal.dumps(
        (template, [sys.executable, *_flags(), "-c", *program], surroundings, streams)
    )


@functools.cache
def _flags() -> list[str]:
    import subprocess

    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    if getattr(sys.__stdout__, "write_through", False):
        flags.append("-u")
    for name, value in sys._xoptions.items():  # The list above has only some of them.
        flags += ["-X", name if value is True else f"{name}={value}"]
    return flags
