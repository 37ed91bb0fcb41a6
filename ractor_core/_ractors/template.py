"""Templates: the single-threaded processes that ractors are forked from."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NoReturn, Self, TypeVar

from .._messages.copying import decode, encode_call
from .._messages.failures import unpack_error
from .._transport.keeper_link import Question, link
from .._transport.spawning import standard_streams
from .._waiting.interrupts import uninterruptible
from .._waiting.waits import NotYet, answer_to, await_, wait
from . import preamble, process_settings
from .base_template import BaseTemplate, recipe
from .ractor import RemoteError

T = TypeVar("T")


class Template(BaseTemplate):
    """A fresh interpreter to load things into once, and then fork ractors from.

    It starts in the background. Calls and forks are served in the order they were asked for.
    """

    @uninterruptible
    def __init__(self) -> None:
        self._id = link.new_id()
        self._owner = link.me
        streams = standard_streams()
        link.tell(
            "start_template", recipe(self._id, process_settings.capture(), streams), fds=streams
        )
        if packed := preamble.pack_for(self._id):
            task = encode_call(self._id, preamble.run_in_template, (packed,))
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
