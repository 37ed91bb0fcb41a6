"""The frozen kinds of list, dict and instance."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any, NoReturn

from .._errors import FrozenError
from .._values.class_switching import SwitchableSubclasses
from .._values.introspection import attributes, set_attributes


def _refuse(self: object, *arguments: object, **options: object) -> NoReturn:
    raise FrozenError(f"this {self.__class__.__qualname__} is frozen: make a copy to change it")


class FrozenList(list[Any]):
    """Equal to a list, and as good as one for `json` and anything else that only reads."""

    __slots__ = ()
    _ractor_frozen_ = list
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # Filled after it is made, so that it can contain itself.
        return FrozenList, (), list(self), None, None, _fill

    def __copy__(self) -> list[Any]:
        return list(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> list[Any]:
        thawed = memo[id(self)] = []
        thawed.extend(copy.deepcopy(item, memo) for item in self)
        return thawed


class FrozenDict(dict[Any, Any]):
    __slots__ = ()
    _ractor_frozen_ = dict
    clear = pop = popitem = setdefault = update = _refuse
    __setitem__ = __delitem__ = __ior__ = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (), list(self.items()), None, None, _fill

    def __copy__(self) -> dict[Any, Any]:
        return dict(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[Any, Any]:
        thawed = memo[id(self)] = {}
        thawed.update(copy.deepcopy(item, memo) for item in self.items())
        return thawed


class FrozenNamespace(SimpleNamespace):
    __slots__ = ()
    _ractor_frozen_ = SimpleNamespace
    __setattr__ = __delattr__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenNamespace, (), vars(self)


def _fill(container: Any, items: list[Any]) -> None:
    if isinstance(container, list):
        list.extend(container, items)
    else:
        dict.update(container, items)


def _frozen_members(cls: type) -> dict[str, Any]:
    def construct(frozen: type, *arguments: Any, **options: Any) -> Any:
        return cls(*arguments, **options)  # `type(self)(...)` means a new, ordinary one.

    def duplicate(self: object, memo: dict[int, Any] | None = None) -> object:
        thawed: object = object.__new__(cls)
        if memo is not None:
            memo[id(self)] = thawed
        state = attributes(self)
        set_attributes(thawed, state if memo is None else copy.deepcopy(state, memo))
        return thawed

    return {
        "__setattr__": _refuse,
        "__delattr__": _refuse,
        "__new__": construct,
        "__class__": property(lambda self: cls),  # A dataclass's `==` compares this.
        "__copy__": duplicate,
        "__deepcopy__": duplicate,
        "__reduce_ex__": lambda self, protocol: (
            (_blank, (cls,), attributes(self), None, None, _fill_and_freeze)
        ),
    }


frozen_instances = SwitchableSubclasses("frozen", _frozen_members)


def _blank(cls: type) -> object:
    return object.__new__(cls)


def _fill_and_freeze(instance: object, state: dict[str, Any]) -> None:
    set_attributes(instance, state)
    frozen_instances.switch(instance)
