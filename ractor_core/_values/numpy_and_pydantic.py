"""Which of pydantic's models and numpy's arrays cannot change. Asking imports neither."""

from __future__ import annotations

import sys
from typing import Any

from .._errors import IsolationError
from .introspection import attributes

# Which fields were given. Only an assignment adds to it, and a frozen model refuses those.
_BOOKKEEPING = ("__pydantic_fields_set__", "__fields_set__")


def is_frozen_model(kind: Any) -> bool:
    if hasattr(kind, "__pydantic_fields_set__"):
        return bool(getattr(kind, "model_config", {}).get("frozen"))
    if hasattr(kind, "__fields_set__") and (settings := getattr(kind, "__config__", None)):
        frozen = settings.frozen or not settings.allow_mutation  # Pydantic 1.
        return bool(frozen and not kind.__private_attributes__)
    return False


def state_of_model(model: object) -> dict[str, Any]:
    return {name: value for name, value in attributes(model).items() if name not in _BOOKKEEPING}


def parts_of_model(model: object) -> list[object]:
    """Return a model's values, and its dict of private attributes, which can always change."""
    state = state_of_model(model)
    extra = state.pop("__pydantic_extra__", None) or {}
    return [*state.values(), *extra.values()]


def is_array(kind: type) -> bool:
    return kind.__name__ == "ndarray" and kind is getattr(sys.modules.get("numpy"), "ndarray", None)


def is_frozen_array(thing: Any) -> bool:
    """Whether this is a read-only array over a bytes object, which cannot be made writable."""
    while is_array(type(thing)):
        if thing.flags.writeable or thing.dtype.hasobject:
            return False
        if type(thing := thing.base) is bytes:
            return True
    return False


def reduce_to_frozen_array(array: Any) -> tuple[Any, ...]:
    order = "F" if array.flags.fnc else "C"
    return type(array), (array.shape, array.dtype, array.tobytes(order), 0, None, order)


def frozen_copy_of_array(array: Any) -> Any:
    if array.dtype.hasobject:
        raise IsolationError(
            f"cannot make a numpy array of dtype {array.dtype} shareable, as it refers to objects"
            " outside it: freeze its tolist()"
        )
    make, arguments = reduce_to_frozen_array(array)
    return make(*arguments)
