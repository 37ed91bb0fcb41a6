"""Bringing loaded code up to date: for a checkpoint, and as a patch to code in service."""

# ruff: noqa: E501

import contextlib
import inspect
import sys
import textwrap

import pytest

from reloader._code.catching_up import catch_up
from reloader._code.comparing import Unswappable
from reloader._code.compiling import distrust_bytecode
from reloader._code.importing import Importer
from reloader._code.patching import Patcher
from reloader._code.swapping import BodySwapper
from reloader._files.roots import Roots


class Loaded:
    def __init__(self, project, load, source, in_steps):
        self._project, self.text = project, textwrap.dedent(source)
        self._importer = Importer(Roots([project.root]))
        self._importer.runs_in_steps = lambda name, path: in_steps
        distrust_bytecode(self._importer.roots)
        self._bodies = BodySwapper(self._importer)
        self._patcher = Patcher(self._importer, self._bodies)
        self._bodies.usage.begin(in_any_thread=True)
        try:
            self.module = load(self.text)
        finally:
            self._bodies.usage.end()
        self._bodies.index()
        [[self._source]] = self._importer.sources.values()

    def _edit(self, old, new):
        assert old in self.text
        self.text = self.text.replace(old, new)
        self._project.write({"m.py": self.text})

    def catch_up(self, old, new):
        self._edit(old, new)
        catch_up(self._importer, self._bodies, self._source)

    def patch(self, old, new):
        self._edit(old, new)
        patch = self._patcher.prepare(self._source)
        self._patcher.run_additions([patch], contextlib.nullcontext)
        self._patcher.swap(patch)


@pytest.fixture(params=[False, True], ids=["whole", "in steps"])
def loaded(request, project, load):
    return lambda source: Loaded(project, load, source, request.param)


SWAPPED = {
    "function": "def use():\n    return 0",
    "first constant is text": "def use():\n    'a' + 'b'\n    return 0",
    "method": "class A:\n    def get(self):\n        return 0\nuse = A().get",
    "property": "class A:\n    @property\n    def x(self):\n        return 0\nuse = lambda: A().x",
    "hidden by a decorator": "@(lambda f: lambda: f())\ndef use():\n    return 0",
    "closure that the import made": "def make(a):\n    def f():\n        return 0 * a\n    return f\nuse = make(1)",
    "closure that is still to be made": "def use():\n    def f():\n        return 0\n    return f()",
    "signature was read": "import inspect\ndef use():\n    return 0\ninspect.signature(use)",
}  # fmt: skip


@pytest.mark.parametrize("case", SWAPPED)
def test_a_body_that_has_not_run_is_swapped_again_and_again(loaded, case):
    it = loaded(SWAPPED[case])
    for number in (1, 2):
        it.catch_up(f"return {number - 1}", f"return {number}")
        assert it.module.use() == number


REFUSED = {
    "ran": ("def f():\n    return 0\nA = f()", "0", "1", r"f\(\) was called"),
    "a statement": ("A = 0", "0", "1", "top-level statement"),
    "an equal constant of another type": ("A = 1", "1", "True", "top-level statement"),
    "a statement added": ("A = 0\n", "\n", "\nB = 0\n", "top-level statement"),
    "a class attribute": ("class A:\n    x = 0", "0", "1", "the class A"),
    "a class attribute that is its line": ("class A:\n    x = 1", "class A:\n    x = 1", "\nclass A:\n    x = 2", "the class A"),
    "a keyword beside a global": ("A = dict(gt=0)\ndef f():\n    global A", "gt", "ge", "top-level statement"),
    "a keyword in a class": ("class A:\n    x = dict(gt=0)", "gt", "ge", "the class A"),
    "code in a string": ("A = '''\ndef f():\n    return 0\ndef g(): ...\n'''", "0", "1", "top-level statement"),
    "a default": ("def f(a=0): ...", "0", "1", "top-level statement"),
    "a decorator": ("@staticmethod\ndef f(): ...", "static", "class", "top-level statement"),
    "a parameter": ("def f(a): ...", "(a)", "(b)", "signature"),
    "a docstring": ("def f():\n    'old'", "old", "new", "docstring"),
    "its kind": ("def f():\n    return 0", "return", "yield", "kind"),
    "a free variable": ("def make(a):\n    return lambda: 0\nf = make(0)", "lambda: 0", "lambda: a", r"make\(\) was called"),
    "a generator of it": ("def f():\n    yield 0\nG = f()", "0", "1", "generator is inside"),
    "its code was kept": ("def f():\n    return 0\nC = f.__code__.co_consts", "0", "1", "was read"),
    "a copy of it": ("def f():\n    return 0\nG = type(f)(f.__code__.replace(), {})", "0", "1", "was read"),
    "a line number": ("import sys\ndef f():\n    pass\nN = sys._getframe().f_lineno", "pass", "0\n    0", "line number"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_an_edit_that_the_import_would_have_seen_is_refused(loaded, case):
    source, old, new, reason = REFUSED[case]
    with pytest.raises(Unswappable, match=reason):
        loaded(source).catch_up(old, new)


@pytest.mark.parametrize(
    ("source", "old", "new"),
    [
        ("n = 0\nif n:\n    n += 1\ndef use():\n    return 0", "return 0", "global n\n    n += 1\n    return n"),
        ("class A:\n    tags = ()\n    def get(self):\n        return 0\nuse = A().get", "return 0", "self.a = 1\n        return 1"),
        ("def use():\n    return 0\nclass A:\n    size = 3", "return 0", "a = 1\n    return a"),
    ],
    ids=["global", "first attribute", "constant that was the line"],
)  # fmt: skip
def test_a_body_edit_that_changes_the_spelling_of_the_code_around_is_one(loaded, source, old, new):
    it = loaded(source)
    it.catch_up(old, new)
    assert it.module.use() == 1


def test_what_lies_below_an_edit_has_its_new_lines(loaded):
    it = loaded("""\
        def above():
            pass
        def ran():
            return 0
        class Below:
            def method(self):
                self.a = 1
        ran()
    """)
    it.catch_up("pass", "a = 1\n    b = 2")
    it.catch_up("self.a", "self.b")
    assert inspect.getsource(it.module.ran) == "def ran():\n    return 0\n"
    assert inspect.getsource(it.module.Below).startswith("class Below:")
    assert getattr(it.module.Below, "__static_attributes__", ("b",)) == ("b",)
    with pytest.raises(Unswappable, match=r"ran\(\) was called"):
        it.catch_up("return 0", "return 1")


@pytest.mark.parametrize("way", ["catch_up", "patch"])
def test_a_class_that_moved_shows_its_source_wherever_it_is_kept(loaded, way):
    it = loaded("""\
        def above():
            pass
        def make():
            class Local:
                x = 1
            return Local
        KEPT = [make()]
        @KEPT.append
        class Hidden:
            y = 2
    """)
    getattr(it, way)("pass", "a = 1\n    b = 2")
    assert [inspect.getsourcelines(each)[1] for each in it.module.KEPT] == [5, 9]


def test_a_second_edit_is_swapped_while_a_lazy_import_is_pending(loaded):
    lazy = "lazy " if sys.version_info >= (3, 15) else ""
    above = f"{lazy}from colorsys import ONE_THIRD\ndef first():\n    return 'old'\n"
    it = loaded(above + "def use():\n    return 'one'\n")
    it.catch_up("one", "two")
    it.catch_up("return", "x = 1\n    return")
    it.catch_up("old", "new")
    assert (it.module.use(), it.module.first()) == ("two", "new")


def test_a_patch_may_add_imports_and_functions_and_then_edit_or_remove_them(loaded):
    it = loaded("from os import sep\nSTATE = []\ndef use():\n    return 0\n")
    it.module.STATE.append(it.module.use())
    it.patch("sep\n", "sep, curdir\nimport xml.dom\ndef new():\n    return curdir\n")
    it.patch("return 0", "return new(), xml.dom.__name__")
    assert it.module.use() == (".", "xml.dom")
    it.patch("return curdir", "return sep")
    assert it.module.use() == ("/", "xml.dom")
    it.patch("def new():\n    return sep\n", "")
    assert (hasattr(it.module, "new"), it.module.STATE) == (False, [0])
    with pytest.raises(Unswappable, match="top-level statement"):
        it.patch("STATE = []", "STATE = []\n@staticmethod\ndef decorated(): ...")


def test_a_patch_reaches_closures_that_requests_made_and_empties_a_cache(loaded):
    it = loaded("""
        import functools
        def make():
            return lambda: 'old'
        class Shelf:
            @staticmethod
            @functools.cache
            def cached():
                return 'old'
        cached = Shelf.cached
    """)
    closure = it.module.make()
    assert closure() == it.module.cached() == "old"
    it.patch("old", "new")
    assert closure() == it.module.cached() == "new"


def test_a_kept_closure_is_not_left_behind_by_a_patch_to_its_maker(loaded):
    it = loaded("def make():\n    a = 0\n    return lambda: 'old'")
    closure = it.module.make()
    it.patch("a = 0", "a = 1")
    assert closure() == "old"
    closure = it.module.make()
    with pytest.raises(Unswappable, match="has been kept"):
        it.patch("1\n    return lambda: 'old'", "2\n    return lambda: 'new'")


def test_a_generator_may_be_moved_under_but_never_edited(loaded):
    it = loaded("def above():\n    pass\ndef numbers():\n    while True:\n        yield 0\n")
    numbers = it.module.numbers()
    it.patch("pass", "a = 1\n    return a")
    assert (it.module.above(), next(numbers)) == (1, 0)
    with pytest.raises(Unswappable, match=r"generator is inside numbers\(\)"):
        it.patch("yield 0", "yield 1")
    del numbers
    it.patch("yield 1", "yield 2")
    assert next(it.module.numbers()) == 2
