import collections
import copy
import dataclasses
import datetime
import decimal
import enum
import fractions
import json
import pathlib
import re
import threading
import types

import pytest

from ractor_core import (
    Atomic,
    Buffer,
    IsolationError,
    Lock,
    Port,
    Ractor,
    is_shareable,
    make_shareable,
    shareable_constants,
)

Pair = collections.namedtuple("Pair", "left right")
Colour = enum.Enum("Colour", "RED")
VISITS = []


@dataclasses.dataclass(frozen=True)
class Fixed:
    value: object


@dataclasses.dataclass
class Loose:
    value: object


def echoed(message):
    port = Port()
    port.send(message)
    return port.receive()


def test_what_cannot_change_is_shareable():
    shareable = [
        *(123, 2**100, 1.5, 1j, None, True, "str", b"", range(3), (1, (2,)), frozenset({1})),
        *(decimal.Decimal(1), fractions.Fraction(1), re.compile("x"), datetime.date.min),
        *(pathlib.Path(), Colour.RED, Pair(1, 2), Fixed(1), list[int], Loose, json, len, echoed),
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
    for table in (frozen, echoed(frozen)):
        assert is_shareable(table)
        with pytest.raises((TypeError, AttributeError)):
            change(table)
        assert table == build()


def test_frozen_values_keep_cycles_and_aliases_and_still_read_like_the_originals():
    shared = [1]
    value = {"a": shared, "b": shared}
    assert json.dumps(make_shareable(value)) == json.dumps(value)
    value["self"] = Loose(value)
    for frozen in (once := make_shareable(value), echoed(once)):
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


@pytest.fixture
def module(tmp_path):
    def load(source):
        loaded = types.ModuleType("settings")
        loaded.__file__ = str(tmp_path / "settings.py")
        pathlib.Path(loaded.__file__).write_text(source)
        exec(source, vars(loaded))
        return loaded

    return load


def test_literal_mode_freezes_literals_and_checks_the_rest(module):
    settings = module("SIZE = len('ab')\nTABLE = {'a': [-1, SIZE]}\ncache = []")
    shareable_constants(settings)
    assert is_shareable(settings.TABLE)
    assert settings.TABLE == {"a": [-1, 2]}
    assert not is_shareable(settings.cache)
    settings = module("TABLE = [1]\nMADE = list('ab')")
    with pytest.raises(IsolationError, match="MADE"):
        shareable_constants(settings, "literal")
    assert not is_shareable(settings.TABLE)


@pytest.mark.parametrize(
    ("mode", "constant_frozen", "original_frozen"),
    [("none", False, False), ("everything", True, True), ("experimental_copy", True, False)],
)
def test_the_other_modes_freeze_nothing_everything_or_copies(
    module, mode, constant_frozen, original_frozen
):
    settings = module("class C: pass\noriginal = C()\nCONSTANT = original")
    shareable_constants(vars(settings), mode)
    assert is_shareable(settings.CONSTANT) == constant_frozen
    assert is_shareable(settings.original) == original_frozen


def test_check_mode_changes_nothing_and_an_unknown_mode_is_refused(module):
    with pytest.raises(IsolationError, match="TABLE"):
        shareable_constants(module("TABLE = [1]"), "check")
    with pytest.raises(ValueError, match="literal"):
        shareable_constants(__name__, "some")


def test_a_function_may_capture_only_what_is_shareable():
    basket, limit, table = [], 3, make_shareable({"a": 1})

    def helper():
        return basket

    for function in (lambda: basket, lambda: helper()):
        with pytest.raises(IsolationError, match=r"captures the variable 'basket'.*list"):
            Ractor(function)
    assert Ractor(lambda: limit + table["a"]).value() == 4


def test_an_importable_modules_state_is_each_ractors_own():
    VISITS.append("main")
    assert Ractor(lambda: VISITS.append("ractor") or VISITS).value() == ["ractor"]
    assert VISITS.pop() == "main"
    assert VISITS == []


def test_a_script_may_use_only_its_shareable_globals_and_class_attributes(script):
    script("""
        import contextlib, functools, logging, random
        from random import random as chance

        basket, LIMIT, TABLE = [], 3, make_shareable({"a": 1})
        log = logging.getLogger("script")

        class Settings:
            level = 1
            names = []

            def fill(self):
                basket.append(1)

        class Quiet:
            level = 1
            names = []

        @contextlib.contextmanager
        def borrowed():
            yield basket

        def indirect():
            return [basket for _ in range(2)]

        @functools.cache
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

        for function, name in [
            (lambda: basket, "'basket'"),
            (lambda: indirect(), "indirect() uses the global 'basket'"),
            (functools.partial(indirect), "'basket'"),
            (lambda: borrowed(), "'basket'"),
            (lambda: Settings().fill(), "'basket'"),
            (lambda: Quiet.names, "Quiet.names"),
        ]:
            try:
                Ractor(function)
            except IsolationError as error:
                assert name in str(error), error
            else:
                raise AssertionError(name)
        allowed = lambda: (LIMIT, TABLE["a"], Quiet.level, fibonacci(50), log.name)
        assert Ractor(allowed).value() == (3, 1, 1, 12586269025, "script")
        assert Ractor(lambda: chance()).value() != Ractor(lambda: chance()).value()
    """)


def test_a_module_that_a_ractor_could_not_import_travels_by_value(script, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/plugin.py").write_text("BASE = 40\ndef answer(): return BASE + 2")
    script("""
        import importlib.util, sys
        spec = importlib.util.spec_from_file_location("plugin", "elsewhere/plugin.py")
        plugin = sys.modules["plugin"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(plugin)
        assert Ractor(plugin.answer).value() == 42
    """)


def test_a_ractor_and_a_port_have_no_attributes_to_share():
    for handle in (Ractor.current(), Port()):
        with pytest.raises(AttributeError):
            handle.note = "shared?"
