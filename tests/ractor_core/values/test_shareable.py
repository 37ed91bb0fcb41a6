import datetime
import decimal
import enum
import fractions
import json
import pathlib
import re
import threading
import types

from ractor_core import Atomic, Buffer, Lock, Port, Ractor, is_shareable, make_shareable
from tests.ractor_core.support import Fixed, Loose, Pair, copied

Colour = enum.Enum("Colour", "RED")


def test_what_cannot_change_is_shareable():
    shareable = [
        *(123, 2**100, 1.5, 1j, None, True, "str", b"", range(3), (1, (2,)), frozenset({1})),
        *(decimal.Decimal(1), fractions.Fraction(1), re.compile("x"), datetime.date.min),
        *(pathlib.Path(), Colour.RED, Pair(1, 2), Fixed(1), list[int], Loose, json, len, copied),
        *(Ractor.current(), Port(), Atomic(0), Lock(), lambda: 1),
    ]
    assert [each for each in shareable if not is_shareable(each)] == []


def test_what_can_change_or_refers_to_what_can_is_not():
    items = []
    unshareable = [
        *([], {}, set(), bytearray(), (1, [2], 3), Pair(1, []), Fixed([]), Loose(1), Buffer(1)),
        *(types.MappingProxyType({}), threading.Lock(), items.append, lambda: items),
    ]
    assert [each for each in unshareable if is_shareable(each)] == []


def test_a_slice_is_as_shareable_as_its_bounds():
    assert is_shareable(slice(1, None, 2))
    assert not is_shareable(slice([1]))
    assert is_shareable(make_shareable(slice([1])))
