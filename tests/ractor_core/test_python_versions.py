"""What newer versions of Python do differently. An older one runs the nearest code that it has."""

import builtins
import sys

import pytest

from ractor_core import Ractor, is_shareable, make_shareable


def test_a_scripts_annotations_arrive(script):
    script("""
        import dataclasses, enum, typing

        class Plain:
            size: int
            def grown(self, by: int = 1, *, twice: bool = False) -> "Plain": ...

        @dataclasses.dataclass
        class Point:
            x: Plain

        class Row(typing.NamedTuple):
            point: Point

        class Options(typing.TypedDict):
            row: Row

        class Colour(enum.Enum):
            RED: int = 1

        def hints() -> list:
            owners = (Plain, Plain.grown, Point, Row, Options, hints)
            defaults = (Plain.grown.__defaults__, Plain.grown.__kwdefaults__)
            return [Colour.RED, defaults, *map(typing.get_type_hints, owners[2:]),
                    Plain.__annotations__, Plain.grown.__annotations__]

        assert Ractor(hints).value(30) == hints()
    """)


def test_annotations_may_name_what_only_a_type_checker_imports(script):
    missing = "Missing" if sys.version_info >= (3, 14) else "'Missing'"
    script(f"""
        import dataclasses

        class Plain:
            part: {missing}

        @dataclasses.dataclass
        class Order:
            part: {missing}

        def work(order: {missing}):
            return order, Plain.__annotations__, work.__annotations__

        expected = (Order(1), {{"part": "Missing"}}, {{"order": "Missing"}})
        assert Ractor(work, Order(1)).value(30) == expected
    """)


def test_a_function_may_use_its_scripts_lazy_imports(script):
    lazy = "lazy " if sys.version_info >= (3, 15) else ""
    script(f"""
        {lazy}import colorsys, xml.sax.saxutils
        {lazy}from fractions import Fraction

        def work():
            return colorsys.ONE_THIRD, xml.sax.saxutils.escape("<"), Ractor.receive()()

        ractor = Ractor(work)
        ractor.send(lambda: Fraction(1, 2))
        assert ractor.value(30) == (1 / 3, "&lt;", 0.5)
    """)


def test_a_frozen_mapping_is_as_shareable_as_its_values():
    frozen_mapping = getattr(builtins, "frozendict", None) or make_shareable
    prices = frozen_mapping({"tea": (1, 2)})
    assert is_shareable(prices)
    assert Ractor(lambda: prices["tea"]).value(30) == (1, 2)
    loose = getattr(builtins, "frozendict", dict)(tea=[1])
    assert not is_shareable(loose)
    assert is_shareable(make_shareable(loose))
    assert make_shareable(loose) == {"tea": [1]}


@pytest.mark.linux("forks a process that has a thread")
def test_a_template_with_a_thread_forks_under_warnings_as_errors(script):
    source = """
        import threading, warnings

        def start_a_thread():
            threading.Thread(target=threading.Event().wait, daemon=True).start()

        def actions():
            return [entry[0] for entry in warnings.filters]

        with Template() as template:
            template.run(start_a_thread)
            assert Ractor(actions, template=template).value(30) == actions()
    """
    script(source, "-W", "always")
    script(source, "-W", "error")
