"""What has been registered with an executor, and the order in which it is called."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol


class Hook(Protocol):
    def run(self) -> Any: ...

    def complete(self, state: Any, /) -> object: ...


@dataclass(frozen=True, eq=False, slots=True)
class Registration:
    kind: Literal["to_run", "to_complete", "on_error", "hook"]
    # A Hook, or else a callable.
    target: Any
    outer: bool = False

    def callables(self) -> list[Callable[..., object]]:
        return [self.target.run, self.target.complete] if self.kind == "hook" else [self.target]


class CallbackPlan:
    """The registered callbacks, sorted into the order in which an execution calls them.

    A plan is immutable, so an execution completes exactly the callbacks that were registered when
    it began.
    """

    __slots__ = ("completes", "first_async", "is_empty", "on_error", "runs")

    def __init__(self, registrations: tuple[Registration, ...]) -> None:
        ordered = [each for each in reversed(registrations) if each.outer]
        ordered += [each for each in registrations if not each.outer]
        self.runs = tuple(each for each in ordered if each.kind in ("to_run", "hook"))
        self.completes = tuple(
            each for each in reversed(ordered) if each.kind in ("to_complete", "hook")
        )
        self.is_empty = not (self.runs or self.completes)
        self.on_error = tuple(each for each in ordered if each.kind == "on_error")
        self.first_async = next(
            (
                name_of(function)
                for each in (*self.runs, *self.completes)
                for function in each.callables()
                if is_async(function)
            ),
            None,
        )


def is_async(function: object) -> bool:
    """Whether the callable is declared `async`. A lambda may still return a coroutine."""
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


def is_generator(function: object) -> bool:
    return any(
        inspect.isgeneratorfunction(each) or inspect.isasyncgenfunction(each)
        for each in (function, type(function).__call__)
    )


def name_of(function: object) -> str:
    return getattr(function, "__qualname__", None) or repr(function)
