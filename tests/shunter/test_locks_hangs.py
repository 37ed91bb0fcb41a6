"""Real threads and tasks that hang on ordinary locks and pools, and what the report says."""

import asyncio
import contextlib
import gc
import logging
import queue
import socket
import sqlite3
import sys
import threading
import weakref
from collections import defaultdict

import aiosqlite
import anyio
import httpx
import psycopg_pool
import pytest
import sqlalchemy
from fastapi import Depends, FastAPI
from fastapi.responses import StreamingResponse
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

import ractor_core
import shunter
from shunter._locks import _explaining, _lookout
from shunter._locks._capture import capture
from shunter._locks._diagnosis import Diagnosis
from shunter._locks._hangs import sqlite_files, survey
from tests.postgres import postgres, postgres_cluster  # noqa: F401
from tests.support import eventually

LIMIT = 20


class Cache:
    def __init__(self):
        self.guard = threading.Lock()

    def fill(self, then):
        with self.guard:
            then()


cache = Cache()
stock = threading.Lock()
shelves = defaultdict(threading.Lock)


class Stage:
    """An application on a loop in another thread, which is reported on from the test's."""

    def __init__(self):
        self.app = FastAPI()
        self.loop = asyncio.new_event_loop()
        self.over = threading.Event()
        self._requests = []
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()

    def request(self, name, handler):
        self.app.get(f"/{name}")(handler)
        scope = {"type": "http", "method": "GET", "path": f"/{name}"}
        scope |= {"headers": [], "query_string": b""}

        async def send(message):
            pass

        async def serve():
            async with shunter.interlock.running(name):
                await self.app(scope, asyncio.Event().wait, send)

        self._requests.append(asyncio.run_coroutine_threadsafe(serve(), self.loop))

    def hold(self):
        self.over.wait(LIMIT)

    async def ahold(self):
        await asyncio.to_thread(self.hold)

    def diagnose(self):
        return Diagnosis(capture(self.loop))

    def until(self, status):
        return eventually(lambda: (it := self.diagnose()).status == status and it, LIMIT)

    def owner(self, name, words=""):
        """The owner, once the name of its wait has these words."""

        def find():
            owners = capture(self.loop).owners
            found = (o for o in owners if name in (o.label, o.name) and o.waits_in)
            return next((owner for owner in found if words in owner.waits_in), None)

        return eventually(find, LIMIT)

    def holder(self, name):
        def is_holding(owner):
            return any(frame.function == "hold" for frame in owner.stack)

        return eventually(lambda: is_holding(owner := self.owner(name)) and owner, LIMIT)

    def queue_up(self, holder, waiter, words):
        self.request("a", holder)
        held = self.holder("a")
        self.request("b", waiter)
        return held, self.owner("b", words)

    def close(self):
        async def end():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.over.set()
        with contextlib.suppress(TimeoutError):
            for request in self._requests:
                request.exception(0.1)
        asyncio.run_coroutine_threadsafe(end(), self.loop).result(LIMIT)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join(LIMIT)
        self.loop.close()


@pytest.fixture
def stage(monkeypatch):
    monkeypatch.setattr(survey, "_TIMED_CYCLE_SECONDS", 0.05)
    monkeypatch.setattr(survey, "_LOCKED_FILE_SECONDS", 0.05)
    with contextlib.closing(Stage()) as stage:
        yield stage


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_explaining, "_PATIENCE_SECONDS", 0.01)


def undo(lock):
    """Ends a deadlock of threads, one of which then finds its lock released already."""
    with contextlib.suppress(RuntimeError):
        lock.release()


@contextlib.contextmanager
def holding(lock):
    with lock:
        yield


@contextlib.asynccontextmanager
async def aholding(lock):
    async with lock:
        yield


def directly(lock, then):
    with lock:
        then()


def wrapped(lock, then):
    with holding(holding(lock)):
        then()


def stacked(lock, then):
    with contextlib.ExitStack() as stack:
        stack.enter_context(lock)
        then()


def handling_an_error(lock, then):
    for _ in range(1):
        with contextlib.nullcontext(), lock:
            try:
                raise KeyError
            except KeyError:
                then()


@pytest.mark.parametrize("hold", [directly, wrapped, stacked, handling_an_error])
@pytest.mark.parametrize(
    "make", [threading.Lock, threading.RLock, threading.Semaphore, threading.Condition]
)
def test_the_holder_of_a_threads_lock_is_found(stage, make, hold):
    till = make()

    def waiter():
        with till:
            pass

    a, b = stage.queue_up(lambda: hold(till, stage.hold), waiter, " on ")
    assert b.waits_in.endswith(".acquire on till")
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)
    assert stage.owner("a").keeps == ("till",)
    assert stage.diagnose().cycles == []


@pytest.mark.parametrize("wrap", [lambda lock: lock, aholding])
@pytest.mark.parametrize("make", [asyncio.Lock, asyncio.Semaphore, asyncio.Condition, anyio.Lock])
def test_the_holder_of_a_tasks_lock_is_found(stage, make, wrap):
    till = make()

    async def holder():
        async with wrap(till):
            await stage.ahold()

    async def waiter():
        await asyncio.wait_for(till.acquire(), LIMIT)

    a, b = stage.queue_up(holder, waiter, " on ")
    assert b.waits_in.endswith(".acquire on till")
    assert b.waits_for == (a.id,)


def by_global():
    with stock:
        pass


def by_attribute():
    with cache.guard:
        pass


def by_item(shelf="secret"):
    with shelves[shelf]:
        pass


def by_call():
    if stock.acquire(timeout=LIMIT if shelves is not None else 1):
        stock.release()


@pytest.mark.parametrize(
    ("lock", "waiter", "name"),
    [
        (stock, by_global, "stock"),
        (stock, by_call, "stock"),
        (cache.guard, by_attribute, "cache.guard"),
        (cache.guard, lambda: cache.fill(int), "cache.guard (here self.guard)"),
        (shelves["secret"], by_item, "shelves[shelf]"),
        (stock, lambda: wrapped(stock, int), "stock (here lock)"),
    ],
)
def test_a_lock_is_called_by_its_name_in_the_source(stage, lock, waiter, name):
    a, b = stage.queue_up(lambda: directly(lock, stage.hold), waiter, " on ")
    assert (b.waits_on, b.waits_for) == (name, (a.id,))


@pytest.mark.parametrize("is_async", [False, True])
def test_a_dependency_that_yields_holds_for_its_request(stage, is_async):
    lock = asyncio.Lock() if is_async else threading.Lock()

    def dependency():
        with lock:
            yield

    async def adependency():
        async with lock:
            yield

    needed = Depends(adependency if is_async else dependency)
    a, b = stage.queue_up(lambda _=needed: stage.hold(), lambda _=needed: None, "on lock")
    assert b.waits_for == (a.id,)


@pytest.mark.parametrize(("make", "is_known"), [(threading.Lock, False), (threading.RLock, True)])
def test_a_bare_acquire_has_a_known_holder_only_if_the_lock_records_it(
    stage, impatient, make, is_known
):
    lock = make()

    def holder():
        lock.acquire()
        stage.hold()
        lock.release()

    a, b = stage.queue_up(holder, lambda: directly(lock, int), " on ")
    assert (b.waits_for, b.holder_unknown) == (((a.id,), False) if is_known else ((), True))
    eventually(lambda: stage.owner("b").overdue)
    advice = [finding.advice for finding in stage.until("waiting").findings]
    assert any("The holder is unknown" in it for it in advice) != is_known


def test_one_who_waits_on_a_condition_does_not_hold_it(stage):
    changed = threading.Condition()

    def sleeper():
        with changed:
            changed.wait(LIMIT)

    stage.request("sleeper", sleeper)
    assert stage.owner("sleeper", "Condition.wait").waits_on == "changed"
    a, b = stage.queue_up(
        lambda: directly(changed, stage.hold), lambda: directly(changed, changed.notify), " on "
    )
    assert b.waits_for == (a.id,)


def test_a_thread_outside_any_request_is_listed_as_a_holder(stage):
    taken = threading.Event()
    arguments = (stock, lambda: (taken.set(), stage.hold()))
    threading.Thread(target=directly, args=arguments, name="refresher").start()
    assert taken.wait(LIMIT)
    stage.request("b", by_global)
    assert stage.owner("b", "stock").waits_for == (stage.owner("refresher").id,)


def cross(stage, first, second):
    both = threading.Barrier(2, timeout=LIMIT)
    stage.request("a", lambda: directly(first, lambda: (both.wait(), directly(second, int))))
    stage.request("b", lambda: directly(second, lambda: (both.wait(), directly(first, int))))


@pytest.mark.parametrize("make", [threading.Lock, threading.Semaphore, lambda: shunter.Lock("x")])
def test_crossed_locks_are_a_deadlock(stage, make):
    left, right = threading.Lock(), make()
    cross(stage, left, right)
    diagnosis = stage.until("deadlocked")
    undo(left)
    assert diagnosis.cycles == [sorted(owner.id for owner in diagnosis.report.owners)]
    assert "in the same order" in diagnosis.findings[0].advice


@pytest.mark.parametrize("through", [lambda it: it, asyncio.create_task, asyncio.gather])
def test_a_request_that_needs_its_own_lock_waits_for_itself(stage, through):
    lock = asyncio.Lock()

    async def handler():
        async with lock:
            await through(lock.acquire())

    stage.request("a", handler)
    finding = stage.until("deadlocked").findings[0]
    assert finding.headline.endswith("a waits for itself")
    assert "not re-entrant" in finding.advice


def test_joining_a_thread_that_needs_ones_lock_is_a_deadlock(stage):
    lock = threading.Lock()
    child = threading.Thread(target=directly, args=(lock, int), name="child")
    stage.request("a", lambda: directly(lock, lambda: (child.start(), child.join())))
    advice = stage.until("deadlocked").findings[0].advice
    undo(lock)
    assert "Release it before waiting" in advice


def test_a_threads_lock_that_is_held_across_an_await_deadlocks_the_loop(stage):
    lock = threading.Lock()

    async def handler():
        with lock:
            await stage.ahold()

    stage.queue_up(handler, handler, "on lock")
    advice = stage.until("deadlocked").findings[0].advice
    undo(lock)
    assert "has stopped the event loop" in advice


def test_a_holder_is_found_in_a_crowd_of_waiters(stage):
    inner, outers = asyncio.Lock(), [asyncio.Lock() for _ in range(60)]

    async def nested(outer):
        async with outer, inner:
            await stage.ahold()

    async def crowd():
        await asyncio.gather(*map(nested, outers))

    async def waiter():
        await outers[-1].acquire()

    stage.request("a", crowd)
    a = stage.owner("a", "on inner")
    stage.request("b", waiter)
    assert stage.owner("b", "outers[-1]").waits_for == (a.id,)


def test_children_that_take_turns_are_no_deadlock(stage):
    lock = asyncio.Lock()

    async def child():
        async with lock:
            await stage.ahold()

    async def handler():
        await asyncio.gather(child(), child())

    stage.request("a", handler)
    assert stage.owner("a", "on lock").stack[-1].function == "acquire"
    assert stage.diagnose().cycles == []


def test_a_semaphore_is_no_deadlock_while_one_holder_can_finish(stage):
    seats = threading.Semaphore(2)
    a, b = stage.queue_up(
        lambda: directly(seats, stage.hold),
        lambda: directly(seats, lambda: directly(seats, int)),
        "Semaphore",
    )
    assert set(b.waits_for) == {a.id, b.id}
    assert stage.diagnose().cycles == []


@pytest.mark.parametrize(
    ("make", "wait", "name"),
    [
        (asyncio.Event, lambda it: it.wait(), "asyncio.Event.wait"),
        (asyncio.Queue, lambda it: it.get(), "asyncio.Queue.get"),
        (ractor_core.Port, lambda it: it.areceive(), "Port.receive"),
    ],
)
def test_a_request_that_waits_long_makes_the_worker_waiting(stage, impatient, make, wait, name):
    orders = make()

    async def handler():
        await wait(orders)

    stage.request("a", handler)
    assert stage.owner("a", name).waits_on == "orders"
    assert stage.until("waiting").findings[0].headline.endswith(f"in {name} on orders")


def test_a_simple_queue_is_named(stage):
    jobs = queue.SimpleQueue()
    stage.request("a", lambda: jobs.get(timeout=LIMIT))
    assert stage.owner("a", "Queue.get").waits_on == "jobs"
    jobs.put(None)


def test_a_ractor_lock_has_its_holder(stage):
    ledger = ractor_core.Lock()
    a, b = stage.queue_up(
        lambda: directly(ledger, stage.hold), lambda: directly(ledger, int), "ractor_core.Lock"
    )
    assert b.waits_for == (a.id,)


def test_an_idle_stream_is_not_waiting(stage, impatient):
    async def events():
        yield "hello"
        await asyncio.Queue().get()

    stage.request("a", lambda: StreamingResponse(events()))
    eventually(lambda: (stage.owner("a").waited or 0) > 0.1)
    assert stage.diagnose().status == "working"


def in_a_block(engine, then):
    with engine.connect():
        then()


def in_a_transaction(engine, then):
    with engine.begin():
        then()


def in_a_session(engine, then):
    session = Session(engine)
    session.execute(sqlalchemy.text("select 1"))
    then()
    session.close()


@pytest.fixture
def engine(tmp_path):
    options = {"pool_size": 1, "max_overflow": 0, "pool_timeout": LIMIT}
    return sqlalchemy.create_engine(f"sqlite:///{tmp_path}/shop.db", **options)


@pytest.mark.parametrize("hold", [in_a_block, in_a_transaction, in_a_session])
def test_the_holder_of_sqlalchemys_connection_is_found(stage, engine, hold):
    a, b = stage.queue_up(lambda: hold(engine, stage.hold), lambda: hold(engine, int), "pool")
    assert b.waits_in == "SQLAlchemy's connection pool (engine)"
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)


def test_wanting_a_second_connection_of_an_empty_pool_is_a_deadlock(stage, engine):
    held = []

    def handler():
        with engine.connect() as first:
            held.append(first)
            in_a_block(engine, int)

    stage.request("a", handler)
    advice = stage.until("deadlocked").findings[0].advice
    held[0].close()
    assert "wants another" in advice


def test_the_holder_of_an_async_sessions_connection_is_found(stage, tmp_path):
    url = f"sqlite+aiosqlite:///{tmp_path}/shop.db"
    engine = create_async_engine(url, pool_size=1, max_overflow=0)

    async def session():
        async with AsyncSession(engine) as session:
            yield session

    needed = Depends(session)

    async def handler(db=needed):
        await db.execute(sqlalchemy.text("select 1"))
        await stage.ahold()

    a, b = stage.queue_up(handler, handler, "pool")
    assert b.waits_for == (a.id,)
    stage.over.set()
    stage.until("idle")
    asyncio.run_coroutine_threadsafe(engine.dispose(), stage.loop).result(LIMIT)


@pytest.mark.parametrize("is_async", [False, True])
def test_the_holder_of_psycopgs_connection_is_found(stage, postgres, is_async):  # noqa: F811
    address = postgres.url().replace("+psycopg", "")
    make = psycopg_pool.AsyncConnectionPool if is_async else psycopg_pool.ConnectionPool
    pool = make(address, min_size=1, open=False)

    def handler():
        pool.open(wait=not stage.over.is_set() and pool.closed)
        with pool.connection():
            stage.hold()

    async def ahandler():
        await pool.open(wait=pool.closed)
        async with pool.connection():
            await stage.ahold()

    stage.request("a", ahandler if is_async else handler)
    stage.holder("a")
    stage.request("b", ahandler if is_async else handler)
    b = stage.owner("b", "psycopg's connection pool (pool)")
    assert (b.waits_for, b.holder_unknown) == ((stage.owner("a").id,), False)
    stage.over.set()
    stage.until("idle")
    if is_async:
        asyncio.run_coroutine_threadsafe(pool.close(), stage.loop).result(LIMIT)
    else:
        pool.close()


@pytest.mark.parametrize("has_answered", [False, True])
@pytest.mark.parametrize("is_async", [False, True])
def test_the_holder_of_httpxs_connection_is_found(stage, is_async, has_answered):
    make = httpx.AsyncClient if is_async else httpx.Client
    limits = httpx.Limits(max_connections=1)
    client = make(limits=limits, timeout=LIMIT, trust_env=False, verify=False)

    def handler():
        with client.stream("GET", url):
            stage.hold()

    async def ahandler():
        async with client.stream("GET", url):
            await stage.ahold()

    with socket.create_server(("127.0.0.1", 0)) as upstream:
        upstream.settimeout(LIMIT)
        url = f"http://127.0.0.1:{upstream.getsockname()[1]}/"
        stage.request("a", ahandler if is_async else handler)
        with upstream.accept()[0] as connection:
            if has_answered:
                connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")
            a = stage.holder("a") if has_answered else stage.owner("a", "a socket read")
            stage.request("b", ahandler if is_async else handler)
            b = stage.owner("b", "httpx's connection pool (client)")
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_the_writer_of_a_locked_sqlite_file_is_found(stage, tmp_path, journal):
    path = tmp_path / "shop.db"
    with contextlib.closing(sqlite3.connect(path)) as setup:
        setup.executescript(f"pragma journal_mode={journal}; create table sales(price)")
    assert sqlite_files.only_locked_file() is None

    def handler():
        db = sqlite3.connect(path, timeout=LIMIT)
        db.execute("insert into sales values (?)", (len(journal),))
        stage.hold()
        db.close()

    a, b = stage.queue_up(handler, handler, "locked")
    assert (b.waits_in, b.waits_for) == ("a locked SQLite file (shop.db)", (a.id,))
    stage.over.set()
    stage.until("idle")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_writer_is_found_through_aiosqlite(stage, tmp_path):
    async def handler():
        async with aiosqlite.connect(tmp_path / "shop.db", timeout=LIMIT) as db:
            await db.execute("begin immediate")
            await stage.ahold()

    a, b = stage.queue_up(handler, handler, "locked")
    assert b.waits_for == (a.id,)
    stage.over.set()
    stage.until("idle")


def test_a_thread_that_is_awaited_through_a_shield_belongs_to_its_request(stage):
    """So runs each sync view of Django's."""

    async def holder():
        await asyncio.shield(stage.loop.run_in_executor(None, directly, stock, stage.hold))

    a, b = stage.queue_up(holder, by_global, "stock")
    assert b.waits_for == (a.id,)


def test_background_work_that_queues_is_not_waiting(stage, impatient):
    stage.request("a", lambda: StreamingResponse(directly(stock, stage.hold) for _ in range(1)))
    stage.holder("a")
    threading.Thread(target=by_global).start()
    eventually(lambda: (stage.owner("a").waited or 0) > 0.1)
    assert stage.diagnose().status == "working"


def test_none_of_the_applications_code_is_run(stage):
    calls = []

    def spy(self, *arguments):
        calls.append(arguments)
        raise RuntimeError

    names = ("__getattr__", "__repr__", "__bool__", "__eq__", "__hash__", "__len__")
    members = dict.fromkeys(names, spy) | {"__class__": property(spy), "__dict__": property(spy)}
    lock = threading.Lock()
    members |= {"guard": property(lambda self: calls.append("guard") or lock)}
    members |= {"__enter__": lambda self: None, "__exit__": lambda self, *error: None}
    proxy = type("Meta", (type,), dict.fromkeys(names[1:], spy) | {"__hash__": type.__hash__})(
        "Proxy", (), members
    )()

    async def holder():
        asyncio.current_task().add_done_callback(lambda _: proxy)
        with proxy, lock:
            await stage.ahold()

    def waiter():
        with proxy.guard:
            pass

    a, b = stage.queue_up(holder, waiter, " on ")
    assert (b.waits_on, b.waits_for, calls) == ("proxy.guard", (a.id,), ["guard"])


def test_a_report_keeps_no_variable_alive(stage):
    dropped, kept = threading.Event(), []

    def hold():
        dropped.wait(LIMIT)

    def holder():
        value = Cache()
        kept.append(weakref.ref(value))
        with stock:
            hold()
            del value
            stage.hold()

    stage.queue_up(holder, by_global, "stock")
    dropped.set()
    assert eventually(lambda: (gc.collect(), kept[0]() is None)[1])


def test_a_lasting_deadlock_is_logged_once(stage, monkeypatch, caplog):
    monkeypatch.setattr(_lookout, "LASTING_SECONDS", 0.05)
    monkeypatch.setattr(_lookout, "logger", logging.getLogger(__name__))
    lookout = _lookout.Lookout(stage.loop, lambda: capture(stage.loop))
    left, right = threading.Lock(), threading.Lock()
    cross(stage, left, right)
    eventually(lambda: lookout.look() or caplog.messages)
    stage.request("latecomer", lambda: directly(left, int))
    eventually(lambda: stage.owner("latecomer", " on ").waited > 0.1)
    lookout.look()
    undo(left)
    [message] = caplog.messages
    assert "has been deadlocked" in message
    assert "in the same order" in message


def test_a_healthy_app_is_never_called_deadlocked(stage):
    """Both orders of locks occur, but under a gate, so frames read at two moments show cycles."""
    gate, left, right = threading.Lock(), threading.Lock(), threading.Lock()
    seats = threading.Semaphore(2)

    def work(first, second):
        while not stage.over.is_set():
            with contextlib.suppress(KeyError), seats, holding(gate), first, holding(second):
                stage.over.wait(0.001)
                raise KeyError

    for number in range(2):
        stage.request(f"sell{number}", lambda: work(left, right))
        stage.request(f"refund{number}", lambda: work(right, left))
    stage.owner("sell0", "acquire")
    assert "deadlocked" not in {stage.diagnose().status for _ in range(1000)}
