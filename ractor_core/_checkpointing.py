"""Templates that are forks of a running ractor. All that Shunter's servers use of this package
beyond its public interface.

A ractor that is started from one calls its function at the very place where the template was
left, and then goes on from there with the work of the ractor that left it.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import contextlib
import os
import signal
from typing import Any, NamedTuple

from ._errors import RactorError
from ._journal import Journal
from ._link import link
from ._ractor_process import flush_output, take_over
from ._template import Template
from ._template_process import TemplateProcess
from ._wire import GROUP_SIGNALS

_go_betweens: list[int] = []


class Left(NamedTuple):
    """A template that ends with the ractor that left it, unless another claims it. It travels."""

    template: int

    def claim(self) -> Template:
        claimed = Template.__new__(Template)
        claimed._id, claimed._owner = self.template, link.me
        link.tell("claim_template", self.template)
        return claimed

    def discard(self) -> None:
        link.tell("close_template", self.template)


class Resumed(NamedTuple):
    """What the new ractor's function returned."""

    value: Any


def leave_template() -> Left | Resumed:
    """Call this in a ractor that has one thread. It returns once here, and once in each ractor
    that is started from the template."""
    reap(wait=False)
    flush_output()
    left = Left(link.new_id())
    link.tell("expect_template", left.template)
    # The template keeps these blocked, which leaves alone any handlers that C code has set.
    mask = _signal.pthread_sigmask(signal.SIG_BLOCK, GROUP_SIGNALS)
    link.forking_a_ractor = True
    try:
        if pid := os.fork():
            _go_betweens.append(pid)
            return left
        fork = _serve(left)
    except OSError:
        left.discard()
        raise
    finally:
        link.forking_a_ractor = False
        _signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return Resumed(take_over(fork))


def reap(wait: bool) -> None:
    """Templates are forked twice, so that the application does not find them among its children.
    The processes in between end at once."""
    for pid in list(_go_betweens):
        with contextlib.suppress(ChildProcessError):
            if not os.waitpid(pid, 0 if wait else os.WNOHANG)[0]:
                continue
        _go_betweens.remove(pid)


def _serve(left: Left) -> int:
    """Returns only in a new ractor. Nothing else may go back to the caller's work."""
    _go_betweens.clear()
    try:
        if os.fork():
            os._exit(0)
        is_wanted, descriptors = link.fetch("template_began", left.template, os.getpid())
        if is_wanted:
            lifeline = descriptors.pop().detach()
            journal = Journal(left.template, descriptors.pop(0), descriptors.pop())
            return TemplateProcess(left.template, journal, lifeline, {}).serve()
    except BaseException:
        with contextlib.suppress(RactorError):
            left.discard()
    os._exit(1)
