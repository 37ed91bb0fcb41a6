"""Ends an execution in the general case: with async callbacks, errors or locals to close."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator

from ._awaiting import PendingResult, awaiting
from ._callbacks import CallbackPlan, Registration, name_of
from ._state import ExecutionState

logger = logging.getLogger("executor")


class Completion:
    """Calls all remaining complete callbacks and closes all locals, whatever any of them raises.

    The caller iterates over `steps()` and awaits each result that it yields.
    """

    def __init__(
        self,
        execution: ExecutionState,
        plan: CallbackPlan,
        remaining: Iterator[Registration],
        error: BaseException | None,
    ) -> None:
        self._execution = execution
        self._plan = plan
        self._remaining = remaining
        self._error = self._failure = error

    def steps(self, result: object, failure: BaseException | None) -> Iterator[PendingResult]:
        """Go on from a callback that returned `result` or raised `failure`."""
        execution = self._execution
        with self._in_context():
            try:
                if self._error is not None:
                    yield from self._report_error(self._error)
                while True:
                    if failure is None:
                        failure = yield from awaiting(result)
                    if failure is not None:
                        yield from self._handle_failure(failure)
                    result = failure = None
                    try:
                        if (step := next(self._remaining, None)) is not None:
                            result = execution._call_complete(step)
                        elif execution._closers:
                            result = execution._closers.pop()()
                        else:
                            break
                    except BaseException as raised:
                        failure = raised
            finally:
                execution._deactivate()
        if self._failure is not None and self._failure is not self._error:
            raise self._failure

    @contextlib.contextmanager
    def _in_context(self) -> Iterator[None]:
        """Make the execution the active one, even if another thread or task is completing it."""
        execution = self._execution
        variable = execution._executor._context
        if variable.get() is execution:
            yield
            return
        token = variable.set(execution)
        try:
            with contextlib.nullcontext() if execution._hold is None else execution._hold.lent():
                yield
        finally:
            variable.reset(token)

    def _handle_failure(self, failure: BaseException) -> Iterator[PendingResult]:
        """Record and report an exception from a callback.

        The first exception is the one that is raised in the end, unless a later one is a
        cancellation, a KeyboardInterrupt or the like.
        """
        if self._failure is None or not isinstance(failure, Exception):
            self._failure = failure
        else:
            logger.error("an execution also failed to complete", exc_info=failure)
        yield from self._report_error(failure)

    def _report_error(self, error: BaseException) -> Iterator[PendingResult]:
        if not (
            self._plan.on_error and isinstance(error, Exception) and self._mark_reported(error)
        ):
            return
        for step in self._plan.on_error:
            failure: BaseException | None
            try:
                result = step.target(error)
            except BaseException as raised:
                failure = raised
            else:
                failure = yield from awaiting(result)
            if isinstance(failure, Exception):
                name = name_of(step.target)
                logger.error("the on_error callback %s failed", name, exc_info=failure)
            elif failure is not None:
                self._failure = failure

    def _mark_reported(self, error: BaseException) -> bool:
        """Mark the error as reported to `on_error`. Return False if it already was.

        One error may pass through a child's execution and then through its parent's.
        """
        # Built-in exceptions take no weak references, so the mark goes on the exception. It is
        # plain data, which does not keep the exception from being pickled or dumped as JSON.
        marks = vars(error).setdefault("_executor_reports", [])
        mark = f"{os.getpid()}:{id(self._execution._executor)}"
        if mark in marks:
            return False
        marks.append(mark)
        if isinstance(error, BaseExceptionGroup):
            news = [self._mark_reported(member) for member in error.exceptions]
            return any(news)
        return True
