"""Templates that are forks of a running ractor.

A ractor that is started from one calls its function at the very place where the template was
left, and then goes on from there with the work of the ractor that left it.
"""

from __future__ import annotations

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .. import _cpython
from .._cpython import plain_signal
from .._errors import RactorError
from .._ractors.template import Template, worker_template
from .._transport.descriptors import Descriptor
from .._transport.keeper_link import link
from .._transport.mailbox import Mailbox
from .._transport.protocol import GROUP_SIGNALS
from .._transport.spawning import spawn_with_a_fork
from .._transport.system import is_past_forking
from .ractor_process import flush_output, resume_as_ractor
from .template_process import TemplateProcess, serve_from_the_start

_intermediate_pids: list[int] = []


class ForkedTemplate(NamedTuple):
    """A picklable handle on a template that a running ractor forked from itself.

    The template ends with that ractor, unless another ractor claims it.
    """

    template: int

    def claim(self) -> Template:
        claimed = Template.__new__(Template)
        claimed._id, claimed._owner = self.template, link.me
        claimed._for_workers = True
        link.tell("claim_template", self.template)
        return claimed

    def discard(self) -> None:
        link.tell("close_template", self.template)


class Resumed(NamedTuple):
    """What `leave_template` returns in a new ractor: the value of that ractor's function."""

    value: Any


def leave_template(prepare: Callable[[], None] | None = None) -> ForkedTemplate | Resumed:
    """Fork a template from the calling ractor, which must have only one thread.

    Like os.fork, this returns more than once: a ForkedTemplate in the caller, and a Resumed in each
    ractor that is later started from the template. The template calls `prepare` before it forks any
    ractor.
    """
    reap(wait=False)
    flush_output()
    forked = ForkedTemplate(link.new_id())
    # If this pipe closes before the template has begun, the keeper knows that it has died.
    watched, held_open = map(Descriptor, os.pipe())
    link.tell("expect_template", forked.template, fds=[watched.fd])
    del watched
    # The template keeps these blocked, which leaves alone any handlers that C code has set.
    mask = plain_signal.pthread_sigmask(signal.SIG_BLOCK, GROUP_SIGNALS)
    link.forking_a_ractor = True
    try:
        if pid := _cpython.fork():
            _intermediate_pids.append(pid)
            return forked
        _intermediate_pids.clear()
        with _or_exit(forked):
            if _cpython.fork():
                os._exit(0)
            process = TemplateProcess(forked.template, *_begin(forked), {})
            del held_open
            if prepare is not None:
                prepare()
            fork = process.serve()
            del process
    except OSError:
        forked.discard()
        raise
    finally:
        link.forking_a_ractor = False
        plain_signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return Resumed(resume_as_ractor(fork))


def fork_template() -> Template:
    """Like worker_template(), but fork this process, which has so far only imported libraries.

    The template's ractors then have those libraries without importing them again.
    """
    if link.connected or _cpython.has_other_threads() or is_past_forking():
        return worker_template()
    flush_output()
    forked, pid = ForkedTemplate(link.new_id()), os.getpid()
    link.forking_a_ractor = True
    try:
        # Only as the keeper's child is its end noticed, and are its orphans adopted.
        link.start_keeper(spawn_with_a_fork, ("expect_template", (forked.template,)))
    finally:
        link.forking_a_ractor = False
    if os.getpid() != pid:
        with _or_exit(forked):
            serve_from_the_start(forked.template, *_begin(forked))
    return forked.claim()


def reap(wait: bool) -> None:
    """Collect the exit status of the intermediate processes that `leave_template` made.

    A template is forked twice, so that the application does not find it among its children. The
    process in between exits at once.
    """
    for pid in list(_intermediate_pids):
        with contextlib.suppress(ChildProcessError):
            if not os.waitpid(pid, 0 if wait else os.WNOHANG)[0]:
                continue
        _intermediate_pids.remove(pid)


def _begin(forked: ForkedTemplate) -> tuple[Mailbox, int]:
    """Report this template to the keeper, and return its mailbox of orders and its lifeline."""
    is_wanted, descriptors = link.fetch("template_began", forked.template, os.getpid())
    if not is_wanted:
        os._exit(0)
    return Mailbox(forked.template, *descriptors[:-1]), descriptors[-1].detach()


@contextlib.contextmanager
def _or_exit(forked: ForkedTemplate) -> Iterator[None]:
    """Exit the process on any exception, so that a template never returns to the caller's code."""
    try:
        yield
    except BaseException:
        with contextlib.suppress(RactorError):
            forked.discard()
        os._exit(1)
