import asyncio
import os
import signal
import socket
import sys
import threading
import traceback
from concurrent.futures import Executor, ThreadPoolExecutor

import psutil
import pytest

from ractor_core import Atomic, IsolationError, Pool, Port, Ractor, RemoteError
from tests.support import eventually


@pytest.fixture
def pool():
    with Pool(2) as made:
        yield made


def hold(begun):
    """A task that ends with whatever is sent to the port that it gives."""
    ending = Port()
    begun.send((ending, os.getpid()))
    return ending.receive(30)


def test_it_is_an_executor_that_takes_lambdas(pool):
    async def halve(number):
        return number / 2

    async def in_a_loop():
        return await asyncio.get_running_loop().run_in_executor(pool, lambda a: -a, 4)

    assert isinstance(pool, Executor)
    assert pool.submit(lambda a, fn: a + fn, 1, fn=2).result() == 3
    assert pool.submit(halve, 3).result() == 1.5
    assert pool.submit(bytes, 1 << 20).result() == bytes(1 << 20)
    assert asyncio.run(in_a_loop()) == -4
    for chunksize in (1, 7, 1000):
        products = pool.map(lambda a, b: a * b, range(50), range(1, 99), chunksize=chunksize)
        assert list(products) == [n * (n + 1) for n in range(50)]


def test_many_threads_each_get_their_own_results(pool):
    def ask(first):
        return [pool.submit(abs, -number).result(30) for number in range(first, first + 200)]

    with ThreadPoolExecutor(3) as threads:
        assert [n for part in threads.map(ask, (0, 200, 400)) for n in part] == list(range(600))


def test_a_task_fails_with_its_own_error(pool):
    def faulty():
        raise KeyError("missing")

    error = pool.submit(faulty).exception()
    assert repr(error) == "KeyError('missing')"
    assert traceback.extract_tb(error.__traceback__)[-1].name == "faulty"
    assert pool.submit(sys.exit, 3).exception().code == 3
    for uncopyable in (pool.submit(threading.Lock), pool.submit(id, threading.Lock())):
        with pytest.raises(TypeError, match=r"cannot copy a _thread\.lock"):
            uncopyable.result()


def test_a_crash_fails_one_task_and_the_worker_is_replaced(pool):
    begun = Port()
    bystander = pool.submit(hold, begun)
    ending, _ = begun.receive(30)
    crash, queued = pool.submit(os._exit, 7), pool.submit(hold, begun)
    assert isinstance(crash.exception(30), RemoteError)
    assert crash.exception().returncode == 7
    begun.receive(30)[0].send("replaced")
    ending.send("untouched")
    assert (queued.result(30), bystander.result(30)) == ("replaced", "untouched")


def test_a_task_that_a_dead_worker_never_began_goes_to_another():
    ours, theirs = socket.socketpair()
    with Pool(1) as pool, ours, theirs:
        pid = pool.submit(os.getpid).result()
        os.kill(pid, signal.SIGSTOP)
        eventually(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
        future = pool.submit(lambda line: line.send(b"x"), theirs)
        os.kill(pid, signal.SIGKILL)
        assert (future.result(30), ours.recv(1)) == (1, b"x")


def test_workers_come_from_the_template_and_fail_their_tasks_without_it(template):
    template.run(lambda: setattr(sys, "flavour", "mint"))
    with Pool(1, template) as pool:
        assert pool.submit(lambda: sys.flavour).result() == "mint"
    template.close()
    with Pool(1, template) as pool, pytest.raises(RemoteError, match="template was closed"):
        pool.submit(int).result(30)


def test_shutdown_finishes_what_runs_and_can_cancel_what_waits():
    begun, pool = Port(), Pool(1)
    running, waiting = pool.submit(hold, begun), pool.submit(int)
    ending, pid = begun.receive(30)
    with pytest.raises(TimeoutError):
        next(pool.map(abs, [1], timeout=0))
    pool.shutdown(wait=False, cancel_futures=True)
    with pytest.raises(RuntimeError, match="shut down"):
        pool.submit(int)
    ending.send("finished")
    pool.shutdown()
    assert (running.result(0), waiting.cancelled()) == ("finished", True)
    assert not psutil.pid_exists(pid)


def test_ctrl_c_out_of_the_block_stops_the_workers():
    begun, futures = Port(), []

    def interrupted():
        with Pool(1) as pool:
            futures.extend(pool.submit(hold, begun) for _ in range(2))
            begun.receive(30)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (futures[0].exception(0).returncode, futures[1].cancelled()) == (-signal.SIGKILL, True)


@pytest.mark.parametrize(
    ("place", "body"),
    [
        ("join", "with pool: pass"),
        ("join", "pool.shutdown()"),
        ("join", "asyncio.run(leave_the_block())"),
        ("select", "asyncio.run(await_in_the_block())"),
    ],
)
def test_ctrl_c_during_a_wait_stops_the_workers(script, place, body):
    done = script(f"""
        import asyncio, os, signal, sys, threading, time, traceback

        def press_when_it_waits():
            while True:
                main = sys._current_frames()[threading.main_thread().ident]
                names = [frame.f_code.co_name for frame, _ in traceback.walk_stack(main)]
                if {place!r} in names and names[0] in ("wait", "select"):
                    return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                time.sleep(0.01)

        async def leave_the_block():
            with pool:
                pass

        async def await_in_the_block():
            with pool:
                await asyncio.wrap_future(running)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        pool = Pool(1)
        pid = pool.submit(os.getpid).result()
        running, waiting = pool.submit(time.sleep, 600), pool.submit(int)
        threading.Thread(target=press_when_it_waits, daemon=True).start()
        try:
            {body}
        except KeyboardInterrupt:
            print(running.exception(0).returncode, waiting.cancelled())
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            print("gone")
    """)
    assert done.stdout.split() == ["-9", "True", "gone"]


def test_another_cancellation_lets_the_tasks_finish():
    futures = []

    async def main():
        with Pool(1) as pool:
            futures.extend(pool.submit(abs, -number) for number in range(3))
            asyncio.current_task().cancel()
            await asyncio.Event().wait()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())
    assert [future.result(0) for future in futures] == [0, 1, 2]


def test_a_pool_that_is_dropped_finishes_its_tasks_and_ends():
    Pool(1).submit(Ractor.current).result(30).join(30)


def test_a_function_is_sent_as_it_is_now(pool):
    def inner():
        return factor

    def outer():
        return inner()

    for factor in (1, True, 2, (3,)):
        assert repr(pool.submit(outer).result()) == repr(factor)
    factor = Atomic(4)
    assert [pool.submit(outer).result().get() for _ in range(2)] == [4, 4]
    factor = [5]
    with pytest.raises(IsolationError, match="'factor'"):
        pool.submit(outer)


def test_a_script_needs_no_guard_and_its_tasks_finish_before_it_exits(script):
    done = script("""
        def scaled(number):
            return SCALE * number

        pool = Pool(1)
        for SCALE in (2, 3):
            print(pool.submit(scaled, 5).result(), flush=True)
        for word in ("last", "words"):
            pool.submit(print, word)
    """)
    assert done.stdout.split() == ["10", "15", "last", "words"]


def test_bad_input_is_named(pool):
    for attempt, kind, said in [
        (lambda: Pool(0), ValueError, "workers must be at least 1"),
        (lambda: Pool("2"), TypeError, "workers must be a whole number"),
        (lambda: Pool(template="x"), TypeError, "template must be"),
        (lambda: pool.submit(3), TypeError, "runs a function"),
        (lambda: pool.map(abs, [], chunksize=0), ValueError, "chunksize"),
    ]:
        with pytest.raises(kind, match=said):
            attempt()


def test_ctrl_c_while_a_result_is_unpickled_does_not_lose_it(script):
    done = script("""
        import threading

        def arrive():
            if threading.current_thread() is threading.main_thread():
                raise KeyboardInterrupt
            return "arrived"

        class Result:
            def __reduce__(self):
                return arrive, ()

        with Pool(1) as pool:
            for _ in range(50):
                future = pool.submit(Result)
                try:
                    print(future.result(30))
                except KeyboardInterrupt:
                    future.exception(30)
                    print(future.result(0))
    """)
    assert done.stdout.split() == ["arrived"] * 50
