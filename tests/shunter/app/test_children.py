"""The processes that an application starts."""

import signal

import psutil
import pytest

from tests.shunter.cold_start import MAIN, answering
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
def test_a_forked_child_can_be_terminated_before_it_has_run_a_line(project, mode):
    above = """
import os, signal, time
def terminate():
    if not (pid := os.fork()):
        time.sleep(2)
        os._exit(0)
    os.kill(pid, signal.SIGTERM)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""
    project.write({"main.py": MAIN, **answering("terminate()", above)})
    server = project.serve(mode)
    for _ in range(10):
        assert server.get().text == str(-signal.SIGTERM)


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
