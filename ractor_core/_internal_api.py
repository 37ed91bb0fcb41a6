"""All that Shunter's servers use of this package beyond its public interface."""

from ._processes.checkpointing import ForkedTemplate, Resumed, fork_template, leave_template, reap
from ._processes.ractor_process import forget_exit_handlers
from ._ractors.descendants import RactorStack, descendants, end_descendants_with_me
from ._ractors.preamble import before_each_start, set_preamble
from ._ractors.ractor import given_name
from ._ractors.template import worker_template
from ._sharing.lock import holder_of
from ._transport.system import CAN_FORK, is_past_forking

__all__ = [
    "CAN_FORK",
    "ForkedTemplate",
    "RactorStack",
    "Resumed",
    "before_each_start",
    "descendants",
    "end_descendants_with_me",
    "forget_exit_handlers",
    "fork_template",
    "given_name",
    "holder_of",
    "is_past_forking",
    "leave_template",
    "reap",
    "set_preamble",
    "worker_template",
]
