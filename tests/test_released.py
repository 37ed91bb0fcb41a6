"""Code and command lines that were written for a release keep working.

released.txt has the released public names, by module. Add to it at a release, and remove nothing.
"""

import functools
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import shunter
from shunter.__main__ import main

SECTIONS = Path(__file__).with_name("released.txt").read_text().strip().split("\n\n")
RELEASED = {module: names for module, *names in (it.split("\n    ") for it in SECTIONS)}
# The flags that it took from uvicorn are tested in shunter/command/test_options.py.
FLAGS = {
    "--refresh": "SHUNTER_REFRESH",
    "--keep-state": "SHUNTER_KEEP_STATE",
    "--fast": "SHUNTER_FAST",
    "--libraries-first": "SHUNTER_LIBRARIES_FIRST",
    "--libraries-first-except": "SHUNTER_LIBRARIES_FIRST_EXCEPT",
    "--preload-app": "SHUNTER_PRELOAD_APP",
    "--preload": "SHUNTER_PRELOAD",
    "--no-preload": "SHUNTER_PRELOAD",
    "--readiness-path": "SHUNTER_READINESS_PATH",
    "--timeout-request": "SHUNTER_TIMEOUT_REQUEST",
    "--limit-max-memory": "SHUNTER_LIMIT_MAX_MEMORY",
    "--debug-token": "SHUNTER_DEBUG_TOKEN",
    "--debug-path": "SHUNTER_DEBUG_PATH",
    "--version": None,
}


def broken_calls(then, now):
    """How a call that fitted the one signature fails, or means something else, with the other."""
    places = list(now.parameters.values())
    for place, old in enumerate(then.parameters.values()):
        if old.kind in (old.VAR_POSITIONAL, old.VAR_KEYWORD):
            if not any(it.kind is old.kind for it in places):
                yield f"{old} is gone"
            continue
        is_named = old.kind is not old.POSITIONAL_ONLY
        new = now.parameters.get(old.name) if is_named else next(iter(places[place:]), None)
        if new is None or new.kind not in (old.kind, old.POSITIONAL_OR_KEYWORD):
            yield f"{old} is gone"
        elif old.kind is not old.KEYWORD_ONLY and places.index(new) != place:
            yield f"{old} has moved"
        elif old.default is not old.empty and new.default != old.default:
            yield f"{old} has another default"
    required = [
        sum(
            it.default is it.empty and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)
            for it in signature.parameters.values()
        )
        for signature in (then, now)
    ]
    if required[1] > required[0]:
        yield "it needs more arguments"


def signature_of(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_are_exported_and_accept_the_same_arguments(module):
    imported, faults = importlib.import_module(module), []
    for line in RELEASED[module]:
        name, is_called, parameters = line.removesuffix(")").partition("(")
        assert name.partition(".")[0] in imported.__all__
        thing = functools.reduce(getattr, name.split("."), imported)
        if is_called:
            broken = broken_calls(signature_of(parameters), inspect.signature(thing))
            faults += [f"{name}: {fault}" for fault in broken]
    assert faults == []


@pytest.mark.parametrize(
    "now", ["a", "b=1, a=0", "a, c=1", "a, b=2", "a, b", "a, *, b=1", "a, b=1, /", "a, b=1, *, c"]
)
def test_the_comparison_sees_a_change_that_breaks_a_call(now):
    then = signature_of("a, b=1")
    assert not list(broken_calls(then, signature_of("a, b=1, c=2, *, d=3")))
    assert list(broken_calls(then, signature_of(now)))


def test_the_shared_objects_are_of_the_released_classes():
    for name in ("interlock", "executor", "reloader"):
        kind = getattr(importlib.import_module(name), name.title())
        assert isinstance(getattr(shunter, name), kind)


def test_released_flags_exist_and_have_their_variables():
    flags = {flag: it.envvar for it in main.params for flag in it.opts + it.secondary_opts}
    assert FLAGS.items() <= flags.items()


@pytest.mark.parametrize("command", ["shunter", "python -m shunter"])
def test_both_forms_of_the_command_run(command):
    program, *arguments = command.split()
    line = [Path(sys.executable).with_name(program), *arguments, "--version"]
    assert subprocess.check_output(line, text=True).startswith("shunter ")
