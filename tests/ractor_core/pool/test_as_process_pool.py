"""Code that was written for ProcessPoolExecutor, with the name changed."""

import itertools
import multiprocessing
import os
import signal
import socket
import sys
import threading
from concurrent.futures.process import BrokenProcessPool

import pytest

from ractor_core import Pool, Port


def flavour(name):
    sys.flavours = [*getattr(sys, "flavours", []), name]


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((), {"max_workers": 1, "initializer": flavour, "initargs": ["mint"]}),
        ((1, None, flavour, ("mint",)), {"mp_context": multiprocessing.get_context("spawn")}),
        ((1, multiprocessing.get_context("fork"), flavour, ("mint",)), {}),
    ],
)
def test_each_worker_runs_the_initializer_once(args, options):
    with Pool(*args, **options) as pool:
        first = set(pool.map(lambda _: (os.getpid(), *sys.flavours), range(4)))
        with pytest.raises(BrokenProcessPool):
            pool.submit(os._exit, 1).result(30)
        assert [flavours for _, *flavours in first] == [["mint"]]
        assert pool.submit(lambda: sys.flavours).result(30) == ["mint"]


def test_a_scripts_tasks_see_the_globals_that_its_initializer_set(script):
    done = script("""
        import functools, sqlite3
        from ractor_core import IsolationError

        database, seen, unrelated = None, [], []

        def connect(greeting):
            global database
            database = sqlite3.connect(":memory:")
            remember(greeting)

        pool = Pool(1, initializer=connect, initargs=("hello",))

        def remember(word):
            global last
            last = word
            seen.append(word)

        def ask(number):
            return database.execute("SELECT ? * ?", (number, SCALE)).fetchone()[0]

        class Job:
            def run(self):
                remember("job")
                return last, seen, ask(1)

        with pool:
            for SCALE in (2, 3):
                print(*pool.map(ask, (1, 2)), pool.submit(functools.partial(ask, 5)).result())
            print(pool.submit(lambda: last).result(), pool.submit(Job().run).result())
            print(database, seen, type(pool.submit(Job).result()) is Job)
            try:
                pool.submit(lambda: unrelated)
            except IsolationError as error:
                print("'unrelated'" in str(error))
    """)
    assert done.stdout.splitlines() == [
        "2 4 10",
        "3 6 15",
        "hello ('job', ['hello', 'job'], 3)",
        "None [] True",
        "True",
    ]


@pytest.mark.parametrize(
    ("initializer", "argument", "cause", "said"),
    [(int, "x", ValueError, "invalid literal"), (os._exit, 3, type(None), "code 3")],
)
def test_an_initializer_that_fails_breaks_the_pool(initializer, argument, cause, said):
    def fail_when_told(begun):
        told = Port()
        begun.send(told)
        initializer(told.receive(30))

    begun = Port()
    with Pool(2, initializer=fail_when_told, initargs=(begun,)) as pool:
        futures = [pool.submit(int) for _ in range(3)]
        begun.receive(30).send(argument)
        for attempt in (*(future.result for future in futures), lambda: pool.submit(int)):
            with pytest.raises(BrokenProcessPool, match=f"initializer failed.*{said}") as caught:
                attempt()
            assert type(caught.value.__cause__) is cause


def test_a_worker_is_replaced_after_max_tasks_and_each_gets_the_initargs():
    ours, theirs = socket.socketpair()
    options = {"initializer": socket.socket.send, "initargs": (theirs, b"x")}
    with ours, theirs:
        with Pool(1, max_tasks_per_child=2, **options) as pool:
            pids = pool.map(lambda _: os.getpid(), range(5))
        assert [len(list(same)) for _, same in itertools.groupby(pids)] == [2, 2, 1]
        assert ours.recv(10) == b"xxx"


def test_map_reads_only_buffersize_tasks_ahead():
    numbers = itertools.count()
    results = Pool(1).map(lambda n: -n, numbers, chunksize=2, buffersize=3)
    assert list(itertools.islice(results, 3)) == [0, -1, -2]
    assert next(numbers) == (2 + 3) * 2


@pytest.mark.parametrize("method", ["kill_workers", "terminate_workers"])
def test_killing_the_workers_starts_no_others(method):
    with Pool(1) as pool:
        os.kill(pool.submit(os.getpid).result(30), signal.SIGSTOP)
        sent, waiting = pool.submit(signal.pause), pool.submit(int)
        getattr(pool, method)()
        assert (sent.exception(30).returncode, waiting.cancelled()) == (-signal.SIGKILL, True)
        with pytest.raises(RuntimeError, match="shut down"):
            pool.submit(int)


def test_a_task_can_use_a_managers_proxy():
    with multiprocessing.get_context("spawn").Manager() as manager, Pool(1) as pool:
        shared = manager.list()
        pool.submit(lambda numbers: numbers.append(1), shared).result(30)
        assert list(shared) == [1]


def test_bad_input_is_named():
    uncopyable = Pool(initializer=id, initargs=(threading.Lock(),))
    for attempt, kind, said in [
        (lambda: Pool(max_workers=0), ValueError, "max_workers must be at least 1"),
        (lambda: Pool(1, max_workers=1), TypeError, "only one"),
        (lambda: Pool(initializer=3), TypeError, "initializer must be a callable"),
        (lambda: Pool(initializer=id, initargs=3), TypeError, "initargs must be a tuple"),
        (lambda: Pool(max_tasks_per_child=0), ValueError, "max_tasks_per_child"),
        (lambda: Pool().map(abs, [], buffersize=0), ValueError, "buffersize"),
        (lambda: uncopyable.submit(int), TypeError, r"initargs: cannot copy a _thread\.lock"),
    ]:
        with pytest.raises(kind, match=said):
            attempt()
