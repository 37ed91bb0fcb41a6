"""Random number generators. A fork gets new numbers from those that nobody seeded, and the very
same numbers from the others, as a cold start would."""

import random
import sys
import weakref
from typing import Any

from .._libraries import hosting

_SHARED: random.Random = random._inst


def _unseeded_numpy() -> Any:
    getter = getattr(sys.modules.get("numpy.random"), "get_bit_generator", None)
    bits = getter and getter()
    # numpy.random.seed() removes this.
    return bits if getattr(bits, "_seed_seq", None) is not None else None


class Dice:
    def __init__(self) -> None:
        unseeded = self._unseeded = weakref.WeakSet([_SHARED])
        self._saved: Any = None

        def seed(generator: random.Random, a: object = None, *more: Any, **options: Any) -> None:
            (unseeded.add if a is None else unseeded.discard)(generator)
            patches[0].plain(generator, a, *more, **options)

        def setstate(generator: random.Random, state: object) -> None:
            unseeded.discard(generator)
            patches[1].plain(generator, state)

        patches = self._patches = [
            hosting.Patch(random.Random, "seed", seed),
            hosting.Patch(random.Random, "setstate", setstate),
            hosting.Patch(random, "seed", seed.__get__(_SHARED)),
            hosting.Patch(random, "setstate", setstate.__get__(_SHARED)),
        ]
        for patch in patches:
            patch.open()

    def close(self) -> None:
        for patch in self._patches:
            patch.close()

    def before_fork(self) -> None:
        """Python itself seeds the shared generator anew in every fork."""
        self._saved = None if _SHARED in self._unseeded else _SHARED.getstate()

    def in_fork(self) -> None:
        for generator in list(self._unseeded):
            generator.seed()
        if self._saved is not None:
            _SHARED.setstate(self._saved)
        if bits := _unseeded_numpy():
            bits.state = type(bits)().state

    def positions(self) -> dict[int, object]:
        """For each generator that nobody seeded, something that changes with every draw."""
        found: dict[int, object] = {id(it): hash(it.getstate()) for it in list(self._unseeded)}
        if bits := _unseeded_numpy():
            state = bits.state["state"]
            found[id(bits)] = state.get("pos"), bytes(state.get("key", b""))
        return found
