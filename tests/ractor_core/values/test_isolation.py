import pytest

from ractor_core import IsolationError, Port, Ractor, make_shareable

VISITS = []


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


def test_a_functions_attributes_must_be_shareable_too(script):
    script("""
        import contextlib, functools
        from ractor_core import is_shareable

        def plain():
            return plain.limit

        @functools.cache
        def cached():
            pass

        @contextlib.contextmanager
        def wrapped():
            yield

        for function in (plain, cached, wrapped, functools.partial(plain)):
            user = lambda: function.seen.append(1)
            function.seen = []
            assert function is wrapped or not is_shareable(function)
            for attempt in (Ractor, make_shareable):
                try:
                    attempt(user)
                except IsolationError as error:
                    assert "a list is not shareable" in str(error), error
                else:
                    raise AssertionError(function)
            function.seen = make_shareable([])
            assert is_shareable(function) and is_shareable(user)
        plain.limit = 3
        assert Ractor(plain).value() == 3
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
