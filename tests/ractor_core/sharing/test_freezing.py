import copy
import dataclasses
import json
import threading
import types

import pytest

from ractor_core import IsolationError, is_shareable, make_shareable
from tests.ractor_core.support import Fixed, Loose, Pair, copied


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.update(a=1),
        lambda table: table.__setitem__("a", 1),
        lambda table: table["list"].append(1),
        lambda table: table["list"][1].sort(),
        lambda table: table["set"].add(1),
        lambda table: table["pair"].left.clear(),
        lambda table: setattr(table["loose"], "value", 1),
        lambda table: delattr(table["loose"], "value"),
        lambda table: table["loose"].value.pop(),
        lambda table: table["fixed"].value.pop(),
        lambda table: setattr(table["space"], "x", 2),
    ],
)
def test_make_shareable_freezes_all_the_way_down_here_and_after_a_send(change):
    def build():
        return {
            "list": [1, [2]],
            "set": {1},
            "pair": Pair([1], bytearray(b"x")),
            "loose": Loose([1]),
            "fixed": Fixed([1]),
            "space": types.SimpleNamespace(x=1),
        }

    frozen = make_shareable(build())
    for table in (frozen, copied(frozen)):
        assert is_shareable(table)
        with pytest.raises((TypeError, AttributeError)):
            change(table)
        assert table == build()


def test_frozen_values_keep_cycles_and_aliases_and_still_read_like_the_originals():
    shared = [1]
    value = {"a": shared, "b": shared}
    assert json.dumps(make_shareable(value)) == json.dumps(value)
    value["self"] = Loose(value)
    for frozen in (once := make_shareable(value), copied(once)):
        assert frozen["a"] is frozen["b"]
        assert frozen["self"].value is frozen
    assert make_shareable(once) is once


def test_an_instance_is_frozen_in_place_unless_a_copy_is_asked_for():
    original = Loose([1])
    frozen = make_shareable(original, copy=True)
    original.value.append(2)
    assert frozen == Loose([1])
    assert make_shareable(original) is original
    assert is_shareable(original)


def test_a_copy_of_a_frozen_value_can_be_changed():
    frozen = make_shareable(Loose([{"a": 1}]))
    thawed = copy.deepcopy(frozen)
    thawed.value[0]["a"] = 2
    dataclasses.replace(frozen, value=1).value = 2
    assert (thawed, frozen) == (Loose([{"a": 2}]), Loose([{"a": 1}]))


def test_a_long_chain_can_be_frozen():
    chain = None
    for _ in range(5000):
        chain = Loose(chain)
    assert is_shareable(make_shareable(chain))


def test_what_cannot_be_frozen_is_named_and_nothing_is_changed():
    first = Loose([1])
    with pytest.raises(IsolationError, match=r"_thread\.lock"):
        make_shareable([Loose(threading.Lock()), first, Loose(threading.Lock())])
    first.value.append(2)
    first.value = None
