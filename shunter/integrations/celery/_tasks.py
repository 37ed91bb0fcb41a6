"""Putting an execution around the call of each task."""

import contextlib
from typing import Any

from celery.app.trace import task_has_custom
from celery.exceptions import TaskPredicate

from ..._process import executor
from . import _generation


class _WrappingRegistry(dict[str, Any]):
    """Wraps each task as it is registered, which every way of defining a task leads to."""

    def __setitem__(self, name: str, task: Any) -> None:
        _wrap(task)
        super().__setitem__(name, task)


def wrap_tasks(app: Any) -> None:
    # Reading app.tasks would finalize the app, and fix its settings before they are all made.
    registry = app._tasks
    if not isinstance(registry, _WrappingRegistry):
        kind = type(registry)
        registry.__class__ = type(kind.__name__, (kind, _WrappingRegistry), {})
        for task in registry.values():
            _wrap(task)


def _wrap(task: Any) -> None:
    """Wrap __call__, which lies outside `autoretry_for` and outside a base class's own __call__.

    So the execution completes before Celery stores the result or sends the next job of a chain,
    and a callback that fails, fails the job. Celery's signals would give neither.
    """
    kind = type(task)
    own_call = vars(kind).get("__call__")
    if kind.__module__.startswith("celery.") or getattr(own_call, "is_wrapped", False):
        return
    has_custom_call = task_has_custom(task, "__call__")

    def call(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if own_call is not None:
            return own_call(self, *arguments, **keywords)
        if not has_custom_call and _claim_request(self):
            return self.run(*arguments, **keywords)
        return super(kind, self).__call__(*arguments, **keywords)

    def wrapped_call(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        with _execution(self.name):
            try:
                return call(self, *arguments, **keywords)
            except TaskPredicate as raised:
                # Retry, Ignore and Reject are how a task answers, and not for on_error.
                answer = raised
        raise answer

    wrapped_call.is_wrapped = True  # type: ignore[attr-defined]
    kind.__call__ = wrapped_call


def _claim_request(task: Any) -> bool:
    """Whether this is Celery's own call for a job, in which Task.__call__ would hide the job's
    request behind a new one. Workers guard against that in the same way; eager calls do not."""
    request = task.request_stack.top
    if request is None or request.called_directly or request._protected:
        return False
    request._protected = True
    return True


def _execution(label: str) -> contextlib.AbstractContextManager[None]:
    generation = _generation.current
    if generation is None or executor.active:
        return executor.wrap(label=label)
    return generation.job()
