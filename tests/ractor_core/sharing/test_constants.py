import pathlib
import types

import pytest

from ractor_core import IsolationError, is_shareable, shareable_constants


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
