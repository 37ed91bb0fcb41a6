"""Keeps the random number generators of a fork as they would be after a cold start.

A generator that nobody seeded gives each fork new numbers, and any other gives each the same.
No public function is replaced in order to tell the two apart: numba, pickle and torch.compile
recognise such functions by their identity.
"""

import gc
import pickle
import random
import sys
import weakref
from types import ModuleType
from typing import Any, Protocol

from .. import _cpython
from .._libraries import reloader_internals

_SHARED = _cpython.SHARED_RANDOM


class _Generators(Protocol):
    """The generators of one library."""

    def before_fork(self) -> None: ...

    def in_fork(self) -> None: ...

    def positions(self) -> list[object]: ...

    def close(self) -> None: ...


class RandomGenerators:
    """Tracks the generators of `random`, numpy and torch, and reseeds unseeded ones in a fork."""

    def __init__(self) -> None:
        self._libraries: list[_Generators] = [_StandardGenerators()]

    def note_import(self, module: ModuleType) -> None:
        """Begin to follow this library's generators, if it is one that we know."""
        if module.__name__ == "numpy.random" and hasattr(module, "bit_generator"):
            self._libraries.append(_NumpyGenerators(module))
        elif module.__name__ == "torch" and hasattr(module, "default_generator"):
            self._libraries.append(_TorchGenerator(module.default_generator))

    def close(self) -> None:
        for library in self._libraries:
            library.close()

    def before_fork(self) -> None:
        """Find the generators. Call it before gc.freeze(), which hides objects from the search."""
        for library in self._libraries:
            library.before_fork()

    def in_fork(self) -> None:
        for library in self._libraries:
            library.in_fork()

    def positions(self) -> list[object]:
        """Return a value that changes with every draw from a generator that nobody seeded."""
        return [library.positions() for library in self._libraries]


class _StandardGenerators:
    """Tracks which generators of the `random` module have been seeded.

    Random.seed() and Random.setstate() both end by assigning to one attribute of the generator.
    This object stands in the class under that name, and so hears of each call. It has no __get__,
    so a read finds the generator's own value as usual.
    """

    def __init__(self) -> None:
        self._unseeded = weakref.WeakValueDictionary({id(_SHARED): _SHARED})
        self._shared_state: Any = None
        self._patch = reloader_internals.MonkeyPatch(random.Random, _cpython.SET_AT_SEEDING, self)
        self._patch.open()

    def __set__(self, generator: random.Random, value: object) -> None:
        vars(generator)[_cpython.SET_AT_SEEDING] = value
        is_seeded = _cpython.is_seeded_by(sys._getframe(1))
        if is_seeded:
            self._unseeded.pop(id(generator), None)
        elif is_seeded is not None:
            self._unseeded[id(generator)] = generator

    def close(self) -> None:
        self._patch.close()

    def before_fork(self) -> None:
        # Python itself seeds the shared generator anew in every fork.
        self._shared_state = None if id(_SHARED) in self._unseeded else _SHARED.getstate()

    def in_fork(self) -> None:
        for generator in list(self._unseeded.values()):
            random.Random.seed(generator)
        if self._shared_state is not None:
            _SHARED.setstate(self._shared_state)

    def positions(self) -> list[object]:
        return [hash(random.Random.getstate(it)) for it in list(self._unseeded.values())]


class _NumpyGenerators:
    """Tracks which of numpy's generators have been seeded.

    A bit generator that is made without a seed keeps the entropy that numpy drew for it. We note
    each such number, and later search the heap for the bit generators that have one.
    """

    def __init__(self, module: Any) -> None:
        self._base_class = module.BitGenerator
        self._entropies: set[int] = set()
        self._has_news = False
        self._found = {module.mtrand._rand._bit_generator}
        self._patch = reloader_internals.MonkeyPatch(
            module.bit_generator, "randbits", self._draw_entropy
        )
        self._patch.open()

    def _draw_entropy(self, bits: int) -> int:
        entropy: int = self._patch.plain(bits)
        self._entropies.add(entropy)
        # Our own in_fork() draws too, and it runs unobserved.
        self._has_news |= not reloader_internals.is_unobserved()
        return entropy

    def close(self) -> None:
        self._patch.close()

    def before_fork(self) -> None:
        if self._has_news:
            self._has_news = False
            kinds = set(self._base_class.__subclasses__())
            for bits in [it for it in gc.get_objects() if type(it) in kinds]:
                entropy = getattr(bits._seed_seq, "entropy", None)
                if type(entropy) is int and entropy in self._entropies:
                    self._found.add(bits)

    def _unseeded(self) -> list[Any]:
        # numpy.random.seed() and RandomState.seed() remove the seed sequence.
        return [it for it in self._found if it._seed_seq is not None]

    def in_fork(self) -> None:
        for bits in self._unseeded():
            # From numpy 2 on this includes the seed sequence, from which spawn() makes children.
            bits.__setstate__(type(bits)().__getstate__())

    def positions(self) -> list[object]:
        self.before_fork()
        return [pickle.dumps(it.state) for it in self._unseeded()]


class _TorchGenerator:
    """Tracks torch's default generator, the only one that torch seeds at random."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator
        self._random_seed = generator.initial_seed()

    @property
    def _is_unseeded(self) -> bool:
        return bool(self._generator.initial_seed() == self._random_seed)

    def close(self) -> None:
        pass

    def before_fork(self) -> None:
        pass

    def in_fork(self) -> None:
        if self._is_unseeded:
            self._random_seed = self._generator.seed()

    def positions(self) -> list[object]:
        return [self._generator.get_state().tolist()] if self._is_unseeded else []
