"""Random number generators. A fork gets new numbers from those that nobody seeded, and the very
same numbers from the others, as a cold start would."""

import functools
import pickle
import random
import weakref
from typing import Any

from .._libraries import hosting

_SHARED: random.Random = random._inst


class Dice:
    def __init__(self) -> None:
        unseeded = self._unseeded = weakref.WeakSet([_SHARED])
        self._saved: Any = None
        self._numpy_bits: list[Any] = []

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

    def follow_numpy(self, module: Any) -> None:
        """Call it when numpy.random has been imported."""

        def default_rng(seed: object = None) -> Any:
            generator = patch.plain(seed)
            if seed is None and patch.users:
                self._numpy_bits.append(generator.bit_generator)
            return generator

        patch = hosting.Patch(
            module, "default_rng", functools.wraps(module.default_rng)(default_rng)
        )
        patch.open()
        self._patches.append(patch)
        self._numpy_bits.append(module.mtrand._rand._bit_generator)

    def _unseeded_numpy(self) -> list[Any]:
        # numpy.random.seed() removes this.
        return [it for it in self._numpy_bits if it._seed_seq is not None]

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
        for bits in self._unseeded_numpy():
            bits.state = type(bits)().state

    def positions(self) -> dict[int, object]:
        """For each generator that nobody seeded, something that changes with every draw."""
        found: dict[int, object] = {id(it): hash(it.getstate()) for it in list(self._unseeded)}
        for bits in self._unseeded_numpy():
            found[id(bits)] = pickle.dumps(bits.state)
        return found
