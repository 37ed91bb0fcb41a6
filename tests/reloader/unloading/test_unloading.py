"""What is dropped, what stays, and what is said when unloading cannot undo something."""

# ruff: noqa: E501

import asyncio
import importlib
import sys

import prometheus_client
import pytest

from executor import Executor
from reloader import Reloader
from reloader._hosts.in_place import UnloadingHost

METRICS = """
    import prometheus_client, registry_of_the_test, settings
    HITS = prometheus_client.Counter('hits', 'hits', registry=registry_of_the_test.REGISTRY)
"""


@pytest.fixture
def reloader(project, monkeypatch):
    outside = type(sys)("registry_of_the_test")
    outside.REGISTRY = prometheus_client.CollectorRegistry()
    monkeypatch.setitem(sys.modules, outside.__name__, outside)
    project.write({"leaf.py": "WORD = 'v0'", "settings.py": "NAMES = ['shop']"})
    return Reloader(Executor(), [project.root])


def main_of(reloader):
    with reloader.wrap():
        return importlib.import_module("main")


STATE = {
    "attribute": "class A:\n    n = 0\na = A()\ndef use():\n    a.n += 1\n    return a.n",
    "global": "n = 0\ndef use():\n    global n\n    n += 1\n    return n",
    "attribute of a function": "def use():\n    use.n = vars(use).get('n', 0) + 1\n    return use.n",
    "default": "def use(seen=[]):\n    seen.append(0)\n    return len(seen)",
    "counter": "import itertools\nuse = itertools.count(1).__next__",
    "lock": "import threading\nlock = threading.Lock()\nuse = lambda: lock.acquire(False)",
    "cached value": "import functools\nbox = functools.cache(list)\nuse = lambda: box().append(0) or len(box())",
    "seeded generator": "import random\nown = random.Random(1)\nuse = lambda: own.random() // 0.1",
}  # fmt: skip


@pytest.mark.parametrize("kind", STATE)
def test_a_module_with_any_state_goes_whatever_was_edited(reloader, project, kind):
    project.write({"store.py": STATE[kind], "main.py": "import leaf, store"})
    assert main_of(reloader).store.use() == 1
    project.write({"leaf.py": "WORD = 'v1'"})
    assert main_of(reloader).store.use() == 1


def test_a_module_that_cannot_be_imported_twice_stays_with_what_it_needs(reloader, project, caplog):
    project.write({"metrics.py": METRICS, "main.py": "import leaf, metrics, settings"})
    before = main_of(reloader)
    project.write({"leaf.py": "WORD = 'v1'"})
    after = main_of(reloader)
    assert after.leaf.WORD == "v1"
    assert (after.metrics, after.settings) == (before.metrics, before.settings)
    assert caplog.text == ""


def test_looking_through_a_staying_module_leaves_asyncio_whole(reloader, project):
    holding = METRICS + "    from asyncio import get_running_loop  # it holds the module in C"
    project.write({"metrics.py": holding, "main.py": "import leaf, metrics"})
    main_of(reloader)
    asyncio.run(asyncio.sleep(0.001))
    project.write({"leaf.py": "WORD = 'v1'"})
    assert asyncio.run(asyncio.sleep(0.001, main_of(reloader).leaf.WORD)) == "v1"


def test_code_that_never_ran_is_no_dependency(reloader, project):
    never = "\n    if False:\n        import leaf\n    def later():\n        import leaf"
    project.write({"metrics.py": METRICS + never, "main.py": "import leaf, metrics"})
    metrics = main_of(reloader).metrics
    project.write({"leaf.py": "WORD = 'v1'"})
    assert main_of(reloader).metrics is metrics


def test_an_edit_to_what_it_needs_asks_for_a_restart(reloader, project, caplog):
    project.write({"metrics.py": METRICS, "main.py": "import metrics"})
    main_of(reloader)
    project.write({"settings.py": "NAMES = []"})
    with pytest.raises(ValueError, match="Duplicated"):
        main_of(reloader)
    assert "A restart is needed" in caplog.text
    assert "metrics gave a prometheus_client.metrics.Counter (HITS) to a library" in caplog.text


VIEWS = "from core import ROUTES\n@ROUTES.append\ndef view():\n    return 'v0'"


def test_routes_on_a_shared_app_are_not_doubled(reloader, project, caplog):
    project.write({"core.py": "ROUTES = []", "views.py": VIEWS, "main.py": "import core, views"})
    main_of(reloader)
    project.write({"views.py": VIEWS.replace("v0", "v1")})
    assert [view() for view in main_of(reloader).core.ROUTES] == ["v1"]
    assert caplog.text == ""


def test_what_a_staying_module_holds_stays_too_and_takes_it_along(reloader, project):
    core = "import atexit\nROUTES = []\natexit.register(lambda: None)"
    project.write({"core.py": core, "views.py": VIEWS, "main.py": "import core, leaf, views"})
    before = main_of(reloader)
    project.write({"leaf.py": "WORD = 'v1'"})
    assert main_of(reloader).views is before.views
    project.write({"views.py": VIEWS.replace("v0", "v1")})
    assert [view() for view in main_of(reloader).core.ROUTES] == ["v1"]


def test_a_namespace_package_can_become_a_regular_one(reloader, project):
    project.write({"space/inner.py": "", "main.py": "import space.inner"})
    main_of(reloader)
    project.write({"space/__init__.py": "WORD = 1"})
    assert main_of(reloader).space.WORD == 1


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_the_tasks_and_timers_of_dropped_code_are_named_and_ended(project, loop):
    source = """
        import asyncio, functools
        def beat(): ...
        async def linger():
            await asyncio.Event().wait()
        def begin():
            timer = asyncio.get_running_loop().call_later(999, functools.partial(beat))
            return timer, asyncio.create_task(linger())
    """
    project.write({"main.py": source})
    host = UnloadingHost(Reloader(Executor(), [], enable_reloading=False), [project.root], int)

    async def main():
        timer, task = host.load(lambda: importlib.import_module("main")).begin()
        plan = await host.plan(set(), "main")
        assert plan.doubt == "main left the task linger() running"
        task.cancel()
        plan = await host.plan(set(), "main")
        assert plan.doubt == "main left a timer for beat() running"
        await host.unload(plan, set(), None)
        assert timer.cancelled()

    importlib.import_module(loop).run(main())


def test_a_module_that_is_imported_by_itself_is_not_taken_to_have_left_anything(reloader, project):
    project.write({"main.py": "SEEN = []"})
    with reloader.wrap():
        importlib.import_module("leaf")
    main_of(reloader).SEEN.append(1)
    project.write({"leaf.py": "WORD = 'v1'"})
    assert main_of(reloader).SEEN == []
