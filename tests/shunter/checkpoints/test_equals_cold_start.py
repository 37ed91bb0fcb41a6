"""After each save, the very next answer is that of a fresh interpreter."""

# ruff: noqa: E501

import os

import pytest

from tests.shunter.cold_start import MAIN, cold_answer
from tests.support import Project

LIBRARY = {
    "toolkit/__init__.py": """
        from .core import Plugin, command, note, Setting
        LEVEL = 0
        def set_level(level):
            global LEVEL
            LEVEL = level
    """,
    "toolkit/core.py": """
        import weakref
        NOTES, COMMANDS, LISTENERS = [], {}, weakref.WeakSet()
        def note(text):
            NOTES.append(text)
            return text
        def command(function):
            COMMANDS.setdefault(function.__name__, function)
            return function
        class Plugin:
            @classmethod
            def names(cls):
                return [each.__name__ for each in cls.__subclasses__()]
        class Setting:
            def __init__(self, value):
                self.value = value
                LISTENERS.add(self)
    """,
    "reads_environment.py": "import os\nMODE = os.environ.get('MODE')",
    "reads_builtins.py": "import builtins\nMODE = getattr(builtins, 'MODE', None)",
    "reads_settings.py": "import settings\nMODE = settings.MODE",
    "reads_file.py": "MODE = open('mode.txt').read()",
    "seeks_plugin.py": "import importlib.util\nFOUND = bool(importlib.util.find_spec('plugin'))",
    "patches_json.py": "import json\njson.patched = True",
    "starts_thread.py": """
        import threading
        THREAD = threading.Thread(target=threading.Event().wait, daemon=True)
        THREAD.start()
    """,
}


def logic(answer, above=""):
    return f"{above}\ndef answer():\n    return {answer}\n"


def versions(name, text, **others):
    """Files, and two saves that change the text's V0."""
    files = {f"{key}.py": value for key, value in others.items()}
    return [{**files, name: text}, *({name: text.replace("V0", v)} for v in ("V1", "V2"))]


def effect_removed(effect, answer, imports, **others):
    """The new code does nothing wrong: only the old code's import can have told."""
    files = {f"{key}.py": value for key, value in others.items()}
    files |= {"effect.py": effect, "logic.py": logic(answer, f"import {imports}, effect")}
    return [files, {"effect.py": "# gone"}, {"effect.py": effect}]


CASES = {
    "chain of from-imports": versions(
        "base.py", "WORD = 'V0'", middle="from base import WORD",
        logic=logic("WORD", "from middle import WORD"),
    ),
    "star import": versions("base.py", "WORD = 'V0'", logic=logic("WORD", "from base import *")),
    "cycle": versions(
        "b.py", "import a\ndef word():\n    return a.START + 'V0'",
        a="START = 's'\nfrom b import word", logic=logic("a.word()", "import a"),
    ),
    "import in a function": versions(
        "late.py", "WORD = 'V0'", logic=logic("__import__('late').WORD")
    ),
    "import_module": versions(
        "named.py", "WORD = 'V0'",
        logic=logic("WORD", "import importlib\nWORD = importlib.import_module('na' + 'med').WORD"),
    ),
    "last of a statement's submodules": versions(
        "pack/c.py", "WORD = 'V0'", logic=logic("c.WORD", "from pack import a, b, c"),
        **{"pack/__init__": "", "pack/a": "", "pack/b": ""},
    ),
    "module picked from sys.modules": versions(
        "picked.py", "WORD = 'V0'", reader="import sys\nWORD = sys.modules['picked'].WORD",
        logic=logic("reader.WORD", "import picked, reader"),
    ),
    "namespace package": versions(
        "space/inner.py", "WORD = 'V0'", logic=logic("inner.WORD", "from space import inner")
    ),
    "submodule reached through its package": versions(
        "pack/inner.py", "WORD = 'V0'", loader="import pack.inner",
        reader="import pack\nWORD = pack.inner.WORD", logic=logic("reader.WORD", "import loader, reader"),
    ),
    "subclass of a class that would stay": versions(
        "child.py", "from base import Base\nclass V0(Base): ...", base="class Base: ...",
        logic=logic("[c.__name__ for c in base.Base.__subclasses__()]", "import base, child"),
    ),
    "file read while importing": versions(
        "words.toml", "word = 'V0'",
        logic=logic("WORDS", "import tomllib, pathlib\nWORDS = tomllib.loads(pathlib.Path('words.toml').read_text())"),
    ),
    "file loaded by its path": versions("scripts/job.py", "WORD = 'V0'", logic=logic(
        "WORD", "import runpy\nWORD = runpy.run_path('scripts/job.py')['WORD']"
    )),
    "file measured while importing": [
        {"a.css": "a", "logic.py": logic("SIZE", "import os\nSIZE = os.path.getsize('a.css')")}, {"a.css": "ab"},
    ],
    "asyncio.run at import": versions("logic.py", logic(
        "WORD", "import asyncio\nWORD = asyncio.run(asyncio.sleep(0, 'V0'))"
    )),
    "file that was not there": [
        {"logic.py": logic("FOUND", "import os\nFOUND = os.path.isfile('.env')")},
        {".env": "A=1"}, {".env": None},
    ],
    "folder listed while importing": [
        {"pages/a.md": "", "logic.py": logic("PAGES", "import glob\nPAGES = sorted(glob.glob('pages/*'))")},
        {"pages/b.md": ""}, {"pages/a.md": None},
    ],
    "import that failed": [
        {"logic.py": logic("WORD", "try:\n    from local import WORD\nexcept ImportError:\n    WORD = None")},
        {"local.py": "WORD = 1"}, {"local.py": None}, {"local/__init__.py": "WORD = 2"},
    ],
    "module turned into a package": [
        {"thing.py": "WORD = 0", "logic.py": logic("thing.WORD", "import thing")},
        {"thing/__init__.py": "WORD = 1"}, {"thing.py": None, "thing/__init__.py": "WORD = 2"},
    ],
    "encodings and line endings": [
        {"logic.py": logic("0")},
        {"logic.py": b"\xef\xbb\xbf" + "def answer():\r\n return ascii('é')\r\n".encode()},
        {"logic.py": "# coding: latin-1\rdef answer():\r return ascii('ü')\r".encode("latin-1")},
    ],
    "state that requests left in a module that would stay": versions(
        "logic.py", logic("store.SEEN.append('V0') or store.SEEN", "import store"), store="SEEN = []"
    ),
    "function cache filled by requests": versions(
        "logic.py", logic("store.once(Asker('V0'))", "import store\nclass Asker(str):\n"
                          "    __hash__ = lambda self: 1\n    __eq__ = lambda self, other: True"),
        store="import functools\n@functools.cache\ndef once(asker):\n    return str(asker)",
    ),
    "counter used by requests": versions(
        "logic.py", logic("'V0', next(store.IDS)", "import store"),
        store="import itertools\nIDS = itertools.count()",
    ),
    "state that startup left in a module that would stay": versions(
        "logic.py", logic("store.box.items", "import store\ndef start():\n    store.box.items += ['V0']"),
        store="class Box:\n    def __init__(self):\n        self.items = []\nbox = Box()",
    ),
    "ordinary definitions": versions("logic.py", logic("'V0', Order(n=1), Kind.A, Pair(1)", """
import dataclasses, enum, functools, logging, pathlib, re, typing, pydantic
log = logging.getLogger(__name__)
log.debug('importing')
HERE, WORD = pathlib.Path(__file__).parent, re.compile('w+')
class Kind(enum.Enum):
    A = 1
@dataclasses.dataclass
class Pair:
    left: typing.Optional[int]
class Order(pydantic.BaseModel):
    n: int = pydantic.Field(gt=0)
@functools.cache
def once(): ...
FLAGS = re.compile('x', re.I | re.X | re.S)
class Proxy:
    @property
    def __class__(self):
        raise RuntimeError('not configured yet')
PROXY = Proxy()
TABLE = {}
TABLE['a'] = []
TABLE['a'].append(once)
""")),
    "decorator that registers": versions(
        "plugin.py", "from registry import add\n@add\ndef V0(): ...",
        registry="def make():\n    all = []\n    return all, lambda f: all.append(f.__name__)\nALL, add = make()",
        logic=logic("registry.ALL", "import registry, plugin"),
    ),
    "__init_subclass__": versions(
        "plugin.py", "from base import Base\nclass V0(Base): ...",
        base="class Base:\n    names = []\n    def __init_subclass__(cls):\n        Base.names.append(cls.__name__)",
        logic=logic("base.Base.names", "import base, plugin"),
    ),
    "number handed out by another module": versions(
        "user.py", "import ids\nID, WORD = ids.take(), 'V0'",
        ids="last = 0\ndef take():\n    global last\n    last += 1\n    return last",
        logic=logic("user.ID, user.WORD", "import user"),
    ),
    "singledispatch": effect_removed(
        "from shapes import show\n@show.register\ndef _(x: int):\n    return 'int'",
        "shapes.show(1)", "shapes",
        shapes="import functools\n@functools.singledispatch\ndef show(x):\n    return 'any'",
    ),
    "store into another module": effect_removed(
        "import config\nconfig.DEBUG = True", "config.DEBUG", "config", config="DEBUG = False"
    ),
    "store into an instance": effect_removed(
        "from config import box\n_ = setattr(box, 'a', 1)", "vars(config.box)", "config",
        config="import types\nbox = types.SimpleNamespace()",
    ),
    "patch of the standard library": effect_removed(
        "import json\njson.dumps = str", "json.dumps([None])", "json"
    ),
    "patch made by a helper": effect_removed(
        "import helper\nDONE = helper.setup()", "hasattr(json, 'x')", "json",
        helper="def setup():\n    import json\n    json.x = 1",
    ),
    "store through an alias": effect_removed(
        "import json\ndef setup():\n    encoder = json.JSONEncoder\n    encoder.item_separator = ';'\nsetup()",
        "json.JSONEncoder().encode([1, 2])", "json",
    ),
    "store through a parameter": effect_removed(
        "import json\ndef setup(target):\n    target.x = 1\nsetup(json)", "hasattr(json, 'x')", "json"
    ),
    "function handed out at startup": versions("logic.py", logic(
        "[f() for f in sched.scheduler.jobs]",
        "import sched\ndef job():\n    return 'V0'\ndef start():\n"
        "    jobs = vars(sched.scheduler).get('jobs') or setattr(sched.scheduler, 'jobs', []) or sched.scheduler.jobs\n"
        "    jobs.append(job)",
    )),
    "library's thread started at startup": versions("logic.py", logic(
        "'V0', [t.name for t in threading.enumerate()].count('x')",
        "import threading\ndef start():\n"
        "    t = threading.Thread(target=threading.Event().wait, name='x', daemon=True)\n    t.start()",
    )),
    "file that startup looked for": [
        {"logic.py": logic("FOUND", "import os\ndef start():\n    global FOUND\n    FOUND = os.path.exists('.env')")},
        {".env": "A=1"},
    ],
    "context variable": effect_removed(
        "import holder\ntoken = holder.VARIABLE.set(1)", "holder.VARIABLE.get()", "holder",
        holder="import contextvars\nVARIABLE = contextvars.ContextVar('v', default=0)",
    ),
    "rows in a database in memory": versions("logic.py", logic(
        "'V0', db.rows()", "import db\ndef start():\n    _ = db.rows('insert into t values (1)')"
    ), db="""
import sqlalchemy
engine = sqlalchemy.create_engine('sqlite://')
def rows(first='select 1'):
    with engine.begin() as connection:
        steps = ['create table if not exists t (a)', first, 'select * from t']
        return [connection.exec_driver_sql(step) for step in steps][-1].all()
"""),
    "number drawn from a seeded generator": versions(
        "drawer.py", "import random\nDRAWN = 'V0', random.random()",
        seeder="import random\nrandom.seed(1)", logic=logic("drawer.DRAWN", "import seeder, drawer"),
    ),
    "setting of a library": effect_removed(
        "import toolkit\ntoolkit.set_level(5)", "toolkit.LEVEL", "toolkit"
    ),
    "text noted by a library": effect_removed(
        "from toolkit import note\nX = note('x')", "toolkit.core.NOTES", "toolkit"
    ),
    "function held by a library": effect_removed(
        "import toolkit\n@toolkit.command\ndef go(): ...", "list(toolkit.core.COMMANDS)", "toolkit"
    ),
    "object held weakly by a library": effect_removed(
        "import toolkit\nS = toolkit.Setting(1)", "len(toolkit.core.LISTENERS)", "toolkit"
    ),
    "subclass that a library lists": effect_removed(
        "import toolkit\nclass Mine(toolkit.Plugin): ...", "toolkit.Plugin.names()", "toolkit"
    ),
    "log level": effect_removed(
        "import logging\nlog = logging.getLogger('x')\nlog.setLevel(5)",
        "logging.getLogger('x').level", "logging",
    ),
    "state kept in C": effect_removed(
        "import csv\ncsv.register_dialect('mine')", "sorted(csv.list_dialects())", "csv"
    ),
    "decimal context": effect_removed(
        "import decimal\ncontext = decimal.getcontext()\ncontext.prec = 3",
        "decimal.Decimal(1) / 3", "decimal",
    ),
    "thread": effect_removed(
        "import threading\nt = threading.Thread(target=threading.Event().wait, name='x', daemon=True)\nt.start()",
        "[t.name for t in threading.enumerate()].count('x')", "threading",
    ),
    "environment": effect_removed(
        "import os\n_ = os.environ.setdefault('MODE', 'x')", "os.environ.get('MODE')", "os"
    ),
    "library that patches as it is imported": effect_removed(
        "import patches_json", "hasattr(json, 'patched')", "json"
    ),
    "environment set before a library": versions("logic.py", logic(
        "reads_environment.MODE", "import os\nos.environ['MODE'] = 'V0'\nimport reads_environment"
    )),
    "environment newly set before a library": [
        {"logic.py": logic("lib.MODE", "import reads_environment as lib")},
        {"logic.py": logic("lib.MODE", "import os\nos.environ['MODE'] = 'x'\nimport reads_environment as lib")},
    ],
    "patch made before a library": versions("logic.py", logic(
        "reads_builtins.MODE", "import builtins\nbuiltins.MODE = 'V0'\nimport reads_builtins"
    )),
    "library that imports the project": versions(
        "settings.py", "MODE = 'V0'", logic=logic("reads_settings.MODE", "import reads_settings")
    ),
    "library that reads the project's file": versions(
        "mode.txt", "V0", logic=logic("reads_file.MODE", "import reads_file")
    ),
    "library that starts a thread": versions("logic.py", logic(
        "'V0', starts_thread.THREAD.is_alive()", "import starts_thread, json\njson.x = 1"
    )),
    "module that a library looked for": [
        {"logic.py": logic("seeks_plugin.FOUND", "import seeks_plugin")}, {"plugin.py": ""},
    ],
    "library that the project comes to shadow": [
        {"logic.py": logic("toolkit.LEVEL", "import toolkit")}, {"toolkit.py": "LEVEL = 'own'"},
    ],
    "import removed of a module that left a mark": [
        {"names.py": "ALL = []", "plugin.py": "import names\nnames.ALL.append(1)",
         "logic.py": logic("names.ALL", "import names, plugin")},
        {"logic.py": logic("names.ALL", "import names")},
    ],
    "imports reordered": [
        {"names.py": "ALL = []", "a.py": "import names\nnames.ALL.append('a')",
         "b.py": "import names\nnames.ALL.append('b')", "logic.py": logic("names.ALL", "import names, a, b")},
        {"logic.py": logic("names.ALL", "import names, b, a")},
    ],
    "module that runs before another's mark": versions(
        "early.py", "import names\nSEEN = 'V0', len(names.ALL)", names="ALL = []",
        plugin="import names\nnames.ALL.append(1)", logic=logic("early.SEEN", "import early, plugin"),
    ),
    "module that lists subclasses before another adds one": versions(
        "early.py", "import base\nSEEN = 'V0', base.Base.__subclasses__()", base="class Base: ...",
        child="import base\nclass Child(base.Base): ...", logic=logic("early.SEEN", "import early, child"),
    ),
    "plain value taken before another module rebinds it": versions(
        "early.py", "from config import DEBUG\nWORD = 'V0'", config="DEBUG = False",
        patch="import config\nconfig.DEBUG = True", logic=logic("early.WORD, early.DEBUG", "import early, patch"),
    ),
    "mark of a module that a request imported": versions(
        "logic.py", logic("'V0', len(names.ALL), __import__('late') and 0", "import names"),
        names="ALL = []", late="import names\nnames.ALL.append(1)",
    ),
    "class that its decorator replaced, before a checkpoint": versions(
        "early.py", "import dataclasses, time, toolkit\n@dataclasses.dataclass(slots=True)\nclass V0(toolkit.Plugin): ...\ntime.sleep(0.3)",
        heavy="LISTS = [[] for _ in range(200_000)]",
        logic=logic("toolkit.Plugin.names()", "import toolkit, early, heavy"),
    ),
    "handler added at startup": versions("logic.py", logic(
        "'V0', len(log.handlers)",
        "import logging\nlog = logging.getLogger('x')\ndef start():\n    log.addHandler(logging.NullHandler())",
    )),
    "library changed at startup": versions("logic.py", logic(
        "toolkit.core.NOTES", "import toolkit\ndef start():\n    toolkit.note('V0')"
    )),
    "module loaded by its path": versions("scripts/job.py", "WORD = 'V0'", logic=logic("job.WORD", """
import importlib.util, sys
spec = importlib.util.spec_from_file_location('job', 'scripts/job.py')
job = sys.modules['job'] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(job)
""")),
    "glob whose last part is a name": [
        {"a/router.py": "", "b/models.py": "", "logic.py": logic("FOUND", "import pathlib\nFOUND = sorted(pathlib.Path().glob('*/router.py'))")},
        {"b/router.py": ""},
    ],
    "folder of sys.path that is made later": [
        {"logic.py": logic("W", "import sys\nsys.path.append('made')\ntry:\n    from stubs import W\nexcept ImportError:\n    W = None")},
        {"made/stubs.py": "W = 1"},
    ],
    "sizes from a scan, at the next save": [
        {"static/a": "0", "other.py": "", "logic.py": logic("SIZES", "import os, other\nSIZES = [it.stat().st_size for it in os.scandir('static')]")},
        {"static/a": "012", "other.py": "# saved"},
    ],
    "new module with the name of one of ours": [
        {"logic.py": logic("0", "import time\ntime.sleep(0.3)\nimport other"), "other.py": ""},
        {"executor.py": "", "logic.py": logic("executor.__doc__", "import time\ntime.sleep(0.3)\nimport other, executor")},
    ],
    "new module with the name of a library of ours": [
        {"logic.py": logic("0", "import time\ntime.sleep(0.3)\nimport other"), "other.py": ""},
        {"cloudpickle.py": "'own'", "logic.py": logic("cloudpickle.__doc__", "import time\ntime.sleep(0.3)\nimport other, cloudpickle")},
    ],
    "file above the project that a request found missing": [
        {"logic.py": logic("read()", "import functools, os\n@functools.cache\ndef read():\n    return os.path.isfile('../a') and open('../a').read()")},
        {"../a": "1"}, {"../a": "2"},
    ],
    "listing that a request cached": [
        {"posts/a": "", "logic.py": logic("posts()", "import functools, os\nposts = functools.cache(lambda: sorted(os.listdir('posts')))")},
        {"posts/b": ""},
    ],
    "configuration that a request kept by hand": versions(
        "site.yaml", "V0", logic=logic("KEPT.setdefault(0, open('site.yaml').read())", "KEPT = {}")
    ),
    "template that comes to override another": [
        {"theme/a.svg": "0", "logic.py": logic("env.get_template('a.svg').render()", "import jinja2\nenv = jinja2.Environment(loader=jinja2.FileSystemLoader(['mine', 'theme']), auto_reload=False)")},
        {"theme/a.svg": "1"}, {"mine/a.svg": "2"}, {"mine/a.svg": None},
    ],
    "settings cached by a request": versions(
        "words.toml", "V0",
        logic=logic("read()", "import functools\n@functools.cache\ndef read():\n    return open('words.toml').read()"),
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_next_answer_is_that_of_a_cold_start(project, case):
    saves = CASES[case]
    libraries = Project(project.root.parent / "libraries")
    libraries.write(LIBRARY)
    env = {**os.environ, "PYTHONPATH": str(libraries.root)}
    project.write({"main.py": MAIN, **saves[0]})
    server = project.serve("--reload", env=env)
    answers = []
    for save in [{}, *saves[1:]]:
        project.write(save)
        answers.append(server.get().text)
        assert answers[-1] == cold_answer(project, env)
    assert answers[0] != answers[1]
