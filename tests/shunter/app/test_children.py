"""What an application may do with its process and its loop."""

import signal

import psutil
import pytest

from tests.shunter.cold_start import MAIN, answering, serve_logic
from tests.support import eventually, is_gone

both_modes = pytest.mark.parametrize("mode", ["--reload", "--workers=2"])


@both_modes
def test_a_forked_child_can_be_terminated_and_a_busy_pool_left(project, mode):
    above = """
import multiprocessing, time
def sleep(started):
    started.set()
    time.sleep(999)
def terminate():
    child = multiprocessing.Process(target=sleep, args=[started := multiprocessing.Event()])
    child.start()
    started.wait()
    child.terminate()
    child.join()
    with multiprocessing.Pool(1) as pool:
        pool.apply(int)
        pool.apply_async(time.sleep, [999])
    return child.exitcode
"""
    project.write({"main.py": MAIN, **answering("terminate()", above)})
    assert project.serve(mode).get().text == str(-signal.SIGTERM)


@both_modes
def test_pools_end_with_their_worker(project, mode):
    above = "import concurrent.futures, functools, multiprocessing, os"
    above += "\nEXECUTOR = concurrent.futures.ProcessPoolExecutor(1)"
    above += "\npool = functools.cache(lambda: multiprocessing.Pool(1))"
    files = answering("EXECUTOR.submit(os.getpid).result(), pool().apply(os.getpid)", above)
    project.write({"main.py": MAIN, **files})
    server = project.serve(mode)
    children = server.get().text.strip("()").split(", ")
    assert all(psutil.pid_exists(int(it)) for it in children)
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: all(map(is_gone, children)))


@pytest.mark.parametrize("mode", [["--reload"], ["--reload", "--keep-state"], ["--workers=2"]])
def test_an_import_may_make_tasks_for_the_loop_that_serves(project, mode):
    def version(number):
        return answering("sorted(RAN)", f"""
import asyncio
RAN = [asyncio.run(asyncio.sleep(0, {number}))]
async def note(number):
    RAN.append(number)
TASKS = [asyncio.create_task(note(2)), asyncio.get_running_loop().create_task(note(3))]
""")  # fmt: skip

    project.write({"main.py": MAIN, **version(0)})
    server = project.serve(*mode)
    assert server.get().text == "[0, 2, 3]"
    if "--reload" in mode:
        project.write(version(1))
        assert server.get().text == "[1, 2, 3]"


def test_reset_contextvars_hides_what_the_import_set(project):
    above = "import contextvars\nWORD = contextvars.ContextVar('w', default=0)\nWORD.set(1)"
    server = serve_logic(project, answering("WORD.get()", above), "--reset-contextvars")
    assert server.get().text == "0"
