"""A pool's initializer, and the globals of a script that it sets up for the tasks.

A worker cannot import a script, so each of a script's functions travels with copies of the globals
that it uses. A task would then never see what the initializer had put in a global. So in a pool
with an initializer, a script's functions share one namespace in each worker, and the globals that
the initializer uses are sent only with the initializer.
"""

from __future__ import annotations

from collections.abc import Callable
from types import FunctionType
from typing import Any

from .._messages.copying import Encoder, ReusableMessage, encode_for
from .._values.importable import global_names, home_module

# In a worker: its namespace for each script, by the id that the original namespace has.
_script_globals: dict[int, dict[str, Any]] = {}


class Initializer:
    def __init__(self, function: Callable[..., object], args: tuple[Any, ...]) -> None:
        # By the id of each namespace: the namespace, and the names in it that the initializer uses.
        self._globals: dict[int, tuple[dict[str, Any], set[str]]] = {}
        encoder = _ScriptEncoder(self._note_globals)
        try:
            self.call = ReusableMessage.of((function, args, {}), encoder)
        except TypeError as error:
            raise TypeError(f"in initializer or initargs: {error}") from error.__cause__

    def values(self) -> list[object]:
        """Return this process's values of the globals that the initializer uses.

        A task that names one of those globals uses the worker's own value.
        """
        return [
            namespace[name]
            for namespace, names in self._globals.values()
            for name in names & namespace.keys()
        ]

    def encode_task(self, address: int, call: object) -> bytes:
        encoder = _ScriptEncoder(self._leave_out_globals)
        return encoder.pack(address, encoder.pickle(call))

    def _note_globals(self, namespace: dict[str, Any], used: frozenset[str]) -> frozenset[str]:
        self._globals.setdefault(id(namespace), (namespace, set()))[1].update(used)
        return used

    def _leave_out_globals(self, namespace: dict[str, Any], used: frozenset[str]) -> frozenset[str]:
        known = self._globals.get(id(namespace))
        return used - known[1] if known else used


class _ScriptEncoder(Encoder):
    """Pickles a script's functions so that they share one namespace in the worker.

    `choose` gets a function's namespace and the names that it uses, and gives those to send.
    """

    def __init__(self, choose: Callable[[dict[str, Any], frozenset[str]], frozenset[str]]) -> None:
        # The methods of a script's class use its globals too, so they must come through here.
        super().__init__(packs_classes=False)
        self._choose = choose

    def reducer_override(self, thing: Any) -> Any:
        reduced = super().reducer_override(thing)
        if type(thing) is not FunctionType or reduced is NotImplemented or home_module(thing):
            return reduced
        make, (code, basics, *rest), (attributes, slots), *setters = reduced
        sent = self._choose(thing.__globals__, global_names(code))
        slots["__globals__"] = {k: v for k, v in slots["__globals__"].items() if k in sent}
        namespace = _WorkersGlobals(id(thing.__globals__), basics)
        return (make, (code, namespace, *rest), (attributes, slots), *setters)


class _WorkersGlobals:
    def __init__(self, key: int, basics: dict[str, Any]) -> None:
        self._args = key, basics

    def __reduce__(self) -> tuple[Any, ...]:
        return _namespace, self._args


def _namespace(key: int, basics: dict[str, Any]) -> dict[str, Any]:
    """Return this worker's namespace for a script. `basics` are `__name__` and the like."""
    return _script_globals.setdefault(key, basics)


def encode_result(address: int, value: object) -> bytes:
    """Encode what a task returned, without what the initializer has set up in this worker."""
    if not _script_globals:
        return encode_for(address, value)
    encoder = _ResultEncoder(packs_classes=False)
    return encoder.pack(address, encoder.pickle(value))


class _ResultEncoder(Encoder):
    """Pickles a task's result without the globals of the script's methods.

    An instance of a script's class is pickled with its class, and so with its methods' globals. The
    pool's owner already has that class, and would only throw them away.
    """

    def reducer_override(self, thing: Any) -> Any:
        reduced = super().reducer_override(thing)
        if type(thing) is FunctionType and reduced is not NotImplemented:
            is_method = "." in thing.__qualname__ and "<locals>" not in thing.__qualname__
            if is_method and any(thing.__globals__ is it for it in _script_globals.values()):
                _, slots = reduced[2]
                slots["__globals__"] = {}
        return reduced
