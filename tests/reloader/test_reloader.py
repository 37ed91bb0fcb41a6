"""The Reloader alone, with no server."""

import asyncio
import gc
import importlib
import logging
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from executor import Executor
from interlock import Interlock
from reloader import Reloader
from tests.support import eventually


@pytest.fixture
def interlock():
    return Interlock()


@pytest.fixture
def executor(interlock):
    return Executor(interlock)


@pytest.fixture(autouse=True)
def modules(project):
    project.write(
        {
            "word.py": "WORD = 'v0'",
            "user.py": "from word import WORD",
            "bystander.py": "NUMBER = 1",
        }
    )


@pytest.fixture
def reloader(executor, project):
    return Reloader(executor, [project.root])


def word(reloader):
    with reloader.wrap():
        return importlib.import_module("user").WORD


def record_callbacks(executor, reloader):
    calls = []
    executor.to_run(lambda: calls.append("executor run"))
    executor.to_complete(lambda: calls.append("executor complete"))
    names = "to_complete to_run to_prepare after_class_unload before_class_unload"
    for name in names.split():
        getattr(reloader, name)(lambda name=name: calls.append(name))
    return calls


def test_a_change_drops_the_module_and_its_dependents_only(reloader, project):
    assert word(reloader) == "v0"
    old, bystander = sys.modules["word"], importlib.import_module("bystander")
    project.write({"word.py": "WORD = 'v1'"})
    assert word(reloader) == "v1"
    assert old.WORD == "v0"
    assert sys.modules["bystander"] is bystander


def test_saves_that_keep_size_and_time_are_seen(reloader, project):
    path = project.root / "word.py"
    stamp = path.stat().st_mtime_ns
    for number in range(10):
        project.write({"word.py": f"WORD = 'v{number}'"})
        os.utime(path, ns=(stamp, stamp))
        assert word(reloader) == f"v{number}"


def test_modules_imported_before_the_reloader_was_made_are_reloaded(executor, project):
    importlib.import_module("user")
    reloader = Reloader(executor, [project.root])
    project.write({"word.py": "WORD = 'v1'"})
    assert word(reloader) == "v1"


def test_callbacks_run_in_order_and_only_for_a_reload(executor, reloader, project):
    word(reloader)
    calls = record_callbacks(executor, reloader)
    word(reloader)
    assert calls == ["executor run", "executor complete"]
    calls.clear()
    project.write({"word.py": "WORD = 'v1'"})
    with reloader.wrap():
        calls.append("block")
    assert calls == [
        "executor run", "before_class_unload", "after_class_unload", "to_prepare", "to_run",
        "block", "to_complete", "executor complete",
    ]  # fmt: skip


def test_without_only_on_change_everything_is_unloaded_after_each_block(executor, project):
    reloader = Reloader(executor, [project.root], only_on_change=False)
    calls = record_callbacks(executor, reloader)
    with reloader.wrap():
        importlib.import_module("user")
        calls.append("block")
    assert "user" not in sys.modules
    assert calls == [
        "executor run", "to_run", "block", "before_class_unload", "after_class_unload",
        "to_prepare", "to_complete", "executor complete",
    ]  # fmt: skip


def test_without_reloading_it_passes_to_the_executor(executor, project):
    reloader = Reloader(executor, [project.root], enable_reloading=False)
    word(reloader)
    calls = record_callbacks(executor, reloader)
    project.write({"word.py": "WORD = 'v1'"})
    assert word(reloader) == "v0"
    assert calls == ["executor run", "executor complete"]
    with pytest.raises(RuntimeError, match="enable_reloading=False"):
        reloader.reload()


def test_eager_load_imports_everything_at_start_and_after_a_reload(executor, project):
    project.write({"pack/__init__.py": "", "pack/deep.py": "", "pack/__main__.py": "1 / 0"})
    reloader = Reloader(executor, [project.root], eager_load=True)
    assert {"word", "user", "bystander", "pack.deep"} <= sys.modules.keys()
    project.write({"word.py": "WORD = 'v1'"})
    with reloader.wrap():
        assert sys.modules["user"].WORD == "v1"


def test_a_path_that_is_no_folder_is_named(executor, project):
    with pytest.raises(NotADirectoryError, match="nowhere"):
        Reloader(executor, [project.root / "nowhere"])


def test_a_broken_file_raises_until_it_is_mended(reloader, project):
    word(reloader)
    project.write({"word.py": "WORD = ("})
    for _ in range(2):
        with pytest.raises(SyntaxError):
            word(reloader)
    project.write({"word.py": "WORD = 'v1'"})
    assert word(reloader) == "v1"


def test_a_reload_waits_for_running_executions(interlock, executor, reloader, project):
    word(reloader)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # its thread is now nobody's child
        with executor.wrap():
            project.write({"word.py": "WORD = 'v1'"})
            reloading = pool.submit(word, reloader)
            eventually(lambda: any(owner.awaits == "unloading" for owner in interlock.snapshot()))
            assert sys.modules["user"].WORD == "v0"
        assert reloading.result() == "v1"


def test_a_timeout_leaves_the_reload_for_later(executor, reloader, project):
    word(reloader)
    project.write({"word.py": "WORD = 'v1'"})
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(executor.run).result()
        with pytest.raises(TimeoutError), reloader.wrap(timeout=0.01):
            pass
        pool.submit(other.complete).result()
    assert not executor.active
    assert word(reloader) == "v1"


def test_many_threads_reload_once(reloader, project):
    word(reloader)
    unloads = []
    reloader.before_class_unload(lambda: unloads.append(1))
    project.write({"word.py": "WORD = 'v1'"})
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(word, [reloader] * 8)) == {"v1"}
    assert unloads == [1]


def test_a_child_thread_does_not_reload(executor, reloader, project):
    word(reloader)
    seen = []
    with executor.wrap():
        project.write({"word.py": "WORD = 'v1'"})
        child = threading.Thread(target=lambda: seen.append(word(reloader)), daemon=True)
        child.start()
        child.join()
    assert seen == ["v0"]
    assert word(reloader) == "v1"


def test_an_older_pool_thread_that_is_waited_for_does_not_reload(executor, reloader, project):
    word(reloader)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with executor.wrap():
            project.write({"word.py": "WORD = 'v1'"})
            assert pool.submit(word, reloader).result() == "v0"


def test_a_child_thread_that_demands_a_reload_is_refused(executor, reloader):
    with ThreadPoolExecutor(1) as pool, executor.wrap():
        assert "may be waiting for this thread" in str(pool.submit(reloader.reload).exception())


def test_a_child_task_does_not_reload(executor, reloader, project):
    @reloader.wrap()
    async def read():
        return importlib.import_module("user").WORD

    async def main():
        await read()
        async with executor.wrap():
            project.write({"word.py": "WORD = 'v1'"})
            inside = await asyncio.create_task(read())
        return inside, await read()

    assert asyncio.run(main()) == ("v0", "v1")


def test_async_callbacks_are_run_or_refused(reloader):
    calls = []

    @reloader.to_prepare
    async def prepare():
        calls.append(await asyncio.sleep(0, "prepared"))

    async def main():
        await reloader.areload()
        with pytest.raises(RuntimeError, match="is async"):
            reloader.reload()

    reloader.reload()
    asyncio.run(main())
    assert calls == ["prepared", "prepared"]


def test_callbacks_go_with_the_module_that_registered_them(
    executor, reloader, project, monkeypatch
):
    calls = []
    monkeypatch.setitem(sys.modules, "outside", type(sys)("outside"))
    vars(sys.modules["outside"]).update(executor=executor, reloader=reloader, calls=calls)
    source = """
        from outside import calls, executor, reloader
        WORD = 'v0'
        executor.to_run(lambda: calls.append(WORD))
        @reloader.after_class_unload
        def goodbye():
            calls.append('goodbye ' + WORD)
    """
    project.write({"word.py": source})
    word(reloader)
    bystander = importlib.import_module("bystander")
    project.write({"word.py": source.replace("v0", "v1")})
    word(reloader)
    word(reloader)
    assert calls == ["v0", "goodbye v0", "v1"]
    assert sys.modules["bystander"] is bystander


def test_autoload_loads_once_while_nobody_runs(interlock, executor, reloader, project, monkeypatch):
    holds = []
    monkeypatch.setitem(sys.modules, "outside", type(sys)("outside"))
    sys.modules["outside"].note = lambda: holds.append([it.holds for it in interlock.snapshot()])
    project.write({"slow.py": "import outside\noutside.note()\nREADY = True"})
    together = threading.Barrier(4)

    def use(_):
        with executor.wrap():
            together.wait()
            return reloader.autoload("slow").READY

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(4)))
    assert len(holds) == 1
    assert sum("loading" in it for it in holds[0]) == 1


def test_autoload_has_an_async_twin(reloader):
    assert asyncio.run(reloader.aautoload("user")).WORD == "v0"


def test_keep_makes_its_object_once(reloader):
    first = reloader.keep("model", object)
    reloader.reload()
    assert reloader.keep("model", object) is first
    assert reloader.keep("other", object) is not first


def test_a_mark_in_the_project_is_undone_by_unloading_everything(reloader, project, caplog):
    source = "from names import NAMES\nNAMES.append('v0')\nWORD = NAMES"
    project.write({"names.py": "NAMES = []", "word.py": source})
    word(reloader)
    project.write({"word.py": source.replace("v0", "v1")})
    assert word(reloader) == ["v1"]
    assert "restart" not in caplog.text


def test_a_mark_that_unloading_cannot_undo_is_reported(reloader, project, caplog, monkeypatch):
    monkeypatch.setenv("RELOADER_TEST", "")
    project.write({"word.py": "import os\nWORD = os.environ['RELOADER_TEST'] = 'v0'"})
    word(reloader)
    project.write({"word.py": "WORD = 'v1'"})
    with caplog.at_level(logging.WARNING):
        assert word(reloader) == "v1"
    assert "A restart is needed" in caplog.text
    assert "word stored into os.environ" in caplog.text


def test_the_collector_is_left_as_it_was(reloader, project):
    project.write({"word.py": "WORD = str(1 / 0)"})
    with pytest.raises(ZeroDivisionError):
        word(reloader)
    assert gc.isenabled()
    assert os.stat in os.supports_dir_fd


def test_a_decorated_callable_that_returns_a_coroutine_runs_it_inside(executor, reloader):
    async def body():
        return executor.active

    assert asyncio.run(reloader.wrap()(lambda: body())())
