"""A pool's workers, the tasks that wait for them, and the thread that collects their results.

A worker has one task at a time, so none waits behind a slow one while another worker is free. A
task goes straight from the submitting thread to an idle worker.
"""

from __future__ import annotations

import atexit
import contextlib
import io
import itertools
import multiprocessing
import os
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

from .._cpython import has_done_callbacks
from .._logs.receiving import catch_up
from .._messages.copying import ReusableMessage, decode, discard
from .._messages.failures import unpack_error
from .._ports.port import ClosedError, Port
from .._ractors.ractor import Ractor, RemoteError
from .._ractors.template import Template
from .._transport.descriptors import new_file
from .._transport.keeper_link import link
from .._waiting.interrupts import uninterruptible
from .._waiting.waits import NotYet
from .ctrl_c import presses_under_asyncio
from .results import ResultReader
from .worker import INITIALIZING, work

SHUT_DOWN = "cannot give a task to a pool that has been shut down"


class WorkerDied(RemoteError, BrokenProcessPool):
    """A task's worker died. Code for ProcessPoolExecutor catches this as BrokenProcessPool."""


class WorkerOptions(NamedTuple):
    template: Template | None
    initializer: ReusableMessage | None
    max_tasks: int | None


class _Future(Future[Any]):
    def __init__(self, dispatcher: Dispatcher, number: int) -> None:
        super().__init__()
        self._dispatcher, self._number = weakref.ref(dispatcher), number

    def result(self, timeout: float | None = None) -> Any:
        # Callbacks are left to the pool's thread, as this one may hold a lock that they want.
        may_collect = (timeout is None or timeout > 0.1) and not has_done_callbacks(self)
        if may_collect and (dispatcher := self._dispatcher()):
            dispatcher.collect_if_alone(self._number)
        return super().result(timeout)


class _Task:
    __slots__ = ("future", "number", "payload")

    def __init__(self, number: int, payload: bytes, future: Future[Any]) -> None:
        self.number, self.payload, self.future = number, payload, future


class _PoolWorker:
    def __init__(self, results: Port, options: WorkerOptions) -> None:
        self._progress = new_file()
        initializer = options.initializer and options.initializer.pack(results._id)
        authkey = bytes(multiprocessing.current_process().authkey)
        with io.FileIO(self._progress.fd, "r+", closefd=False) as progress:
            args = results, progress, initializer, options.max_tasks, authkey
            self.ractor = Ractor(work, *args, name="pool worker", template=options.template)
        self.task: _Task | None = None

    def ended_in_initializer(self) -> bool:
        return os.pread(self._progress.fd, 8, 0) == INITIALIZING

    def may_have_started(self, task: _Task) -> bool:
        """Whether the task should fail with this dead worker, and not be given to another.

        A worker that died while idle had not started the task. A worker that never came up counts
        as having started it, or else the task would be retried for ever.
        """
        begun = os.pread(self._progress.fd, 8, 0)
        return not begun or int.from_bytes(begun) == task.number


class Dispatcher:
    """Gives a pool's tasks to its workers, replaces dead workers, and completes the futures."""

    def __init__(self, size: int, options: WorkerOptions) -> None:
        self.owner = link.me
        self._size = size
        self._options = options
        self._results = ResultReader(self._settle)
        self._numbers = itertools.count(1)
        self._lock = threading.RLock()
        self._waiting: deque[_Task] = deque()
        self._workers: list[_PoolWorker] = []
        self._idle: list[_PoolWorker] = []
        self._busy: dict[int, _PoolWorker] = {}  # By task number.
        self._begun: dict[int, _Task] = {}  # Until its future is done.
        self._unstartable: deque[tuple[_Task, Exception]] = deque()
        self._closing = False
        self._is_killed = False
        self._broken_by: BrokenProcessPool | None = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="ractor_core pool", daemon=True)
        self._thread.start()
        atexit.register(self._at_exit)

    @uninterruptible
    def submit(self, call: object, encode: Callable[[int, object], bytes]) -> Future[Any]:
        future = _Future(self, number := next(self._numbers))
        try:
            task = _Task(number, encode(self._results.port._id, call), future)
        except TypeError as error:
            future.set_exception(error)
            return future
        with self._lock:
            if self._closing:
                discard(task.payload)
                if broken := self._broken_by:
                    raise BrokenProcessPool(*broken.args) from broken.__cause__
                raise RuntimeError(SHUT_DOWN)
            self._waiting.append(task)
            self._assign()
        return future

    @uninterruptible
    def collect_if_alone(self, number: int) -> None:
        """If this is the pool's only task, wait briefly for its result in the calling thread."""
        is_alone = len(self._busy) == 1 and number in self._busy and not self._waiting
        if is_alone and self.owner == link.me:
            self._results.read_directly(number)
            if self._closing:
                self._wake()  # That may have been all that the thread was waiting for.

    def close(self) -> None:
        """Stop taking tasks. This takes no lock, so a finalizer can call it."""
        self._closing = True
        self._wake()

    def cancel_waiting(self) -> None:
        with self._lock:
            waiting = list(self._waiting)
        for task in waiting:
            task.future.cancel()

    def kill(self) -> None:
        """Cancel the waiting tasks, and kill the workers. No worker starts after this."""
        self.close()
        try:
            self.cancel_waiting()
        finally:
            self._kill_workers()

    def _kill_workers(self) -> None:
        with self._lock:
            self._is_killed = True
            for worker in list(self._workers):
                worker.ractor.kill()

    def join(self) -> None:
        """Wait until the workers have ended. They ignore Ctrl-C, so a Ctrl-C now kills them."""
        if threading.current_thread() is self._thread:  # As it is in a future's callback.
            return
        # It waits for an event, since an interrupted Thread.join() can mark the thread as ended.
        try:
            presses = presses_under_asyncio()
            while not self._ended.wait(0.1):
                if presses_under_asyncio() > presses:
                    self.kill()
        except KeyboardInterrupt:
            self.kill()
            self._ended.wait()
            raise
        self._thread.join()

    def _at_exit(self) -> None:
        if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            self.close()
            self.join()

    def _wake(self) -> None:
        if self.owner == link.me:
            self._results.wake()

    def _assign(self) -> None:
        """Give waiting tasks to idle or new workers.

        The caller holds the lock, so this completes no future: a future's callbacks could do
        anything.
        """
        while self._waiting and (self._idle or len(self._workers) < self._size):
            task = self._waiting.popleft()
            if not (task.future.running() or task.future.set_running_or_notify_cancel()):
                discard(task.payload)
            elif worker := self._idle.pop() if self._idle else self._start_worker(task):
                worker.task, self._busy[task.number] = task, worker
                self._begun[task.number] = task
                try:
                    worker.ractor.send((task.number, task.payload))
                except ClosedError:
                    pass  # The thread is about to hear of its end.
                except BaseException:
                    worker.ractor.kill()  # There is no telling whether it has the task.
                    raise

    def _start_worker(self, task: _Task) -> _PoolWorker | None:
        try:
            if self._is_killed:
                raise WorkerDied("the pool's workers were killed before this task began")
            self._workers.append(worker := _PoolWorker(self._results.port, self._options))
            return worker
        except Exception as error:
            self._unstartable.append((task, error))
            return None
        finally:
            self._wake()

    def _serve(self) -> None:
        try:
            try:
                self._collect_until_closed()
            except BrokenProcessPool as error:
                self._broken_by = error
                self._kill_workers()
                self._fail_all(error)
            for worker in self._workers:
                with contextlib.suppress(ClosedError):
                    worker.ractor.send(None)
            for worker in self._workers:
                with contextlib.suppress(RemoteError):
                    worker.ractor.join()
        except BaseException as error:  # Such as the keeper's end. No future may wait for ever.
            self._fail_all(error)
        finally:
            self._results.close()
            self._workers.clear()
            self._idle.clear()
            atexit.unregister(self._at_exit)
            self._ended.set()

    def _collect_until_closed(self) -> None:
        while True:
            while self._unstartable:
                task, error = self._unstartable.popleft()
                task.future.set_exception(error)
            with self._lock:
                self._assign()  # In case an interrupt has cut a submit short.
            if self._is_done():
                return
            notifiers = NotYet()
            for worker in list(self._workers):
                if isinstance(news := worker.ractor._outcome.ended(), NotYet):
                    notifiers += news
                else:
                    self._results.settle_arrived()  # Its last result may be among them.
                    self._on_worker_exit(worker)
                    self._wake()
            self._results.settle_until(notifiers, self._is_done)

    def _is_done(self) -> bool:
        if not self._closing:
            return False
        with self._lock:
            return not (self._begun or self._waiting or self._unstartable)

    def _settle(self, number: int, succeeded: bool, payload: bytes) -> None:
        """Mark a task's worker as idle, and complete the task's future."""
        with self._lock:
            if worker := self._busy.get(number):
                del self._busy[number]  # No call, and so no KeyboardInterrupt, until it is idle.
                worker.task = None
                self._idle.append(worker)
            self._assign()
        if (task := self._begun.get(number)) and not task.future.done():
            catch_up()
            try:
                value = decode(payload) if succeeded else unpack_error(payload)
            except Exception as error:
                succeeded, value = False, error
            if succeeded:
                task.future.set_result(value)
            else:
                task.future.set_exception(value)
        self._begun.pop(number, None)

    def _on_worker_exit(self, worker: _PoolWorker) -> None:
        failure = WorkerDied("the pool's worker ended before its task did", worker.ractor)
        try:
            worker.ractor.join()
        except RemoteError as error:
            failure = WorkerDied(str(error), error.ractor, error.returncode)
            failure.__cause__ = error.__cause__
        if worker.ended_in_initializer() and not self._is_killed:
            # Each new worker would fail in the same way.
            message = f"the pool's initializer failed: {failure}"
            raise BrokenProcessPool(message) from failure.__cause__
        with self._lock:
            self._workers.remove(worker)
            if (task := worker.task) is None:
                self._idle.remove(worker)
            else:
                del self._busy[task.number], self._begun[task.number]
                if not (self._is_killed or worker.may_have_started(task)):
                    self._waiting.appendleft(task)
                    task = None
            self._assign()
        if task:
            discard(task.payload)
            task.future.set_exception(failure)

    def _fail_all(self, error: BaseException) -> None:
        with self._lock:
            self._closing = True
            tasks = [*self._waiting, *(it for it in self._begun.values() if not it.future.done())]
            self._waiting.clear()
            self._busy.clear()
        for task in tasks:
            if task.future.running() or task.future.set_running_or_notify_cancel():
                task.future.set_exception(error)
