"""Seeded changes of one token. A change to code that has run must be refused, and a module that
has accepted one must be the same as a fresh import."""

import ast
import collections
import gc
import importlib
import inspect
import io
import keyword
import random
import re
import sys
import tokenize
import warnings
from types import FunctionType, ModuleType

import pytest

from reloader._code.catching_up import catch_up
from reloader._code.comparing import Unswappable
from reloader._code.compiling import distrust_bytecode
from reloader._code.importing import Importer
from reloader._code.swapping import BodySwapper
from reloader._files.roots import Roots
from tests.reloader.code.grammar_sample import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")

# Tokens that can stand for each other. Each group is of one length, so that nothing else moves.
ALIKE = [
    "+ - * / % & | ^ @ < > ~", "== != <= >= ** // << >>", "+= -= *=", "is in or", "True None",
    "raise yield", "return assert", "break _pass",
]  # fmt: skip
LAZY_NODES = ("TypeAlias", "TypeVar")


def other_token(text, chance):
    if group := next((it.split() for it in ALIKE if text in it.split()), None):
        return chance.choice([it for it in group if it != text])
    places = [it.start() for it in re.finditer(r"\w", text)]
    if keyword.iskeyword(text) or not places:
        return None
    at = chance.choice(places)
    letters = "123456789" if text[at].isdigit() else "abcdefgh"
    return text[:at] + chance.choice(letters.replace(text[at], "")) + text[at + 1 :]


def mutants(text, chance):
    """Yield each changed text, and the place of the change. That is None if lines were added."""
    lines = text.splitlines(keepends=True)
    tokens = list(tokenize.generate_tokens(io.StringIO(text).readline))
    chance.shuffle(tokens)
    for token in tokens:
        (row, start), (last_row, end) = token.start, token.end
        if row != last_row or row > len(lines) or token.type == tokenize.COMMENT:
            continue
        line = lines[row - 1]
        if token.type == tokenize.NEWLINE:
            yield "".join([*lines[:row], "# a remark\n", *lines[row:]]), None
        elif other := other_token(token.string, chance):
            changed = line[:start] + other + line[end:]
            yield "".join([*lines[: row - 1], changed, *lines[row:]]), token.start


def unused_parts(tree, ran):
    """Yield the nodes that the import has not evaluated, or that Python may evaluate late."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            if (node.name, (node.decorator_list or [node])[0].lineno) not in ran:
                yield from node.body
        elif isinstance(node, ast.Lambda) and ("<lambda>", node.lineno) not in ran:
            yield node.body
        elif type(node).__name__ in LAZY_NODES:
            yield node
        if sys.version_info >= (3, 14):
            yield from filter(None, (getattr(node, it, None) for it in ("annotation", "returns")))
            if (isinstance(node, ast.AnnAssign) and node.value is None) or (
                isinstance(node, ast.arg) and node.annotation
            ):
                yield node


def is_inside(place, node):
    return (node.lineno, node.col_offset) <= place < (node.end_lineno, node.end_col_offset)


def import_afresh(text, path):
    """Return the module, and the name and first line of all code that ran."""
    module, ran = ModuleType("m"), set()
    module.__file__ = str(path)
    code = compile(text, str(path), "exec", dont_inherit=True)

    def note(frame, event, argument):
        if event == "call" and frame.f_globals is vars(module):
            ran.add((frame.f_code.co_name, frame.f_code.co_firstlineno))

    loaded, sys.modules["m"] = sys.modules.get("m"), module
    sys.setprofile(note)
    try:
        exec(code, vars(module))
    finally:
        sys.setprofile(None)
        sys.modules["m"] = loaded
    return module, ran


def shown(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def annotations(thing):
    try:
        return shown(inspect.get_annotations(thing))
    except Exception as error:
        return shown(error)


def without_instructions(code):
    """A statement that is compiled alone calls a function of an imported module in another way."""
    constants = [without_instructions(it) if inspect.iscode(it) else it for it in code.co_consts]
    return code.co_names, repr(constants), code.co_firstlineno, {it[2] for it in code.co_lines()}


def describe(module, in_steps):
    """Return the module's annotations, and all of its functions and classes, however nested."""
    found, seen = [annotations(module), module.__doc__], set()
    pending = [value for name, value in vars(module).items() if not name.startswith("__")]
    for thing in pending:
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if type(thing) is FunctionType and thing.__globals__ is vars(module):
            defaults = shown((thing.__defaults__, thing.__kwdefaults__))
            code = without_instructions(thing.__code__) if in_steps else thing.__code__
            found.append((thing.__qualname__, code, thing.__doc__, defaults))
            found.append(annotations(thing))
            pending += [*(thing.__closure__ or ()), *vars(thing).values()]
        elif isinstance(thing, type) and thing.__module__ == "m":
            notes = [vars(thing).get(it) for it in ("__firstlineno__", "__static_attributes__")]
            found.append((thing.__qualname__, notes, thing.__doc__, annotations(thing)))
            pending += [it for name, it in vars(thing).items() if "annotat" not in name]
        elif isinstance(thing, dict):
            pending += thing.values()
        elif isinstance(thing, property):
            pending += [thing.fget, thing.fset]
        elif type(thing).__name__ in ("cell", "classmethod", "staticmethod"):
            pending += gc.get_referents(thing)[:1]
        elif type(thing).__name__ == "_lru_cache_wrapper":
            pending.append(thing.__wrapped__)
    return found


class Subject:
    def __init__(self, project, text, in_steps):
        self.path = project.root / "m.py"
        self.path.write_text(text)
        importer = self._importer = Importer(Roots([project.root]))
        importer.runs_in_steps = lambda name, path: in_steps
        distrust_bytecode(importer.roots)
        self._bodies = BodySwapper(importer)
        sys.modules.pop("m", None)
        importlib.invalidate_caches()
        self._bodies.usage.begin(in_any_thread=True)
        try:
            self.module = importlib.import_module("m")
        finally:
            self._bodies.usage.end()
        gc.collect()
        self._bodies.index()
        [[self._source]] = importer.sources.values()

    def accepts(self, text):
        self.path.write_text(text)
        try:
            catch_up(self._importer, self._bodies, self._source)
        except Unswappable:
            return False
        return True


@pytest.fixture(autouse=True)
def small_heap():
    """Each import is followed by a search of all objects, which pytest's own would slow down."""
    gc.freeze()
    yield
    gc.unfreeze()


def check_mutants(project, text, in_steps, seed, count):
    subject = Subject(project, text, in_steps)
    unused = list(unused_parts(ast.parse(text), import_afresh(text, subject.path)[1]))
    code = compile(text, "m.py", "exec", dont_inherit=True)
    tally = collections.Counter()
    for mutant, place in mutants(text, random.Random(seed)):
        try:
            with warnings.catch_warnings(action="ignore"):
                has_effect = compile(mutant, "m.py", "exec", dont_inherit=True) != code
        except SyntaxError:
            continue
        change = set(mutant.splitlines()) - set(text.splitlines()), place
        is_accepted = subject.accepts(mutant)
        tally["moved" if place is None else "changed", is_accepted] += 1
        if is_accepted:
            if place and has_effect:
                assert any(is_inside(place, it) for it in unused), change
            fresh, _ = import_afresh(mutant, subject.path)
            assert describe(subject.module, in_steps) == describe(fresh, in_steps), change
            subject = Subject(project, text, in_steps)
        if tally.total() == count:
            break
    return tally


@pytest.mark.timeout(240)  # it imports some thousands of mutants
@pytest.mark.parametrize("in_steps", [False, True], ids=["whole", "in steps"])
def test_a_sample_of_all_the_grammar(project, in_steps):
    tally = check_mutants(project, SAMPLE, in_steps, seed=in_steps, count=250 if in_steps else None)
    assert tally["changed", False] > 100
    assert tally["changed", True] > 10
    assert tally["moved", True] > 20
    assert not tally["moved", False]


@pytest.mark.parametrize("name", ["shlex", "textwrap", "graphlib", "sched", "netrc", "queue"])
def test_a_module_of_the_standard_library(project, name):
    text = inspect.getsource(importlib.import_module(name))
    tally = check_mutants(project, text, in_steps=False, seed=name, count=60)
    assert tally["changed", False]
    assert tally["changed", True]
    assert not tally["moved", False]
