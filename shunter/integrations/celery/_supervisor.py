"""The process that `celery worker` becomes in development. It runs none of the project's code, and
forks a worker for each version of it, so every worker is a cold one."""

import contextlib
import gc
import importlib
import os
import shutil
import signal
import sys
import tempfile
import time
from dataclasses import dataclass

from ..._libraries import reloader_internals
from ..._process import reloader
from ..._reloading.outcome import name_the_first
from .._rerunning import CommandLine
from . import _generation
from ._journal import Journal, Outdated, Revoked
from ._worker import RETIRE, SupervisedWorker

# What the celery command imports before any app, and what most workers go on to import.
_PRELOADED = (
    "celery.bin.celery", "celery.apps.worker", "celery.app.amqp", "celery.app.control",
    "celery.backends.redis", "celery.worker.autoscale", "celery.worker.components",
    "kombu.transport.redis",
)  # fmt: skip
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, signal.SIGHUP, signal.SIGUSR1)
_BUSY_SECONDS = 0.01
_REMINDER_SECONDS = 1.0
# Workers check before each job. Looking for changes here only starts a reload early.
_IDLE_SECONDS = 0.1
_POLLING_SHARE = 1 / 200


def main() -> None:
    command = CommandLine(sys.argv[1], sys.argv[2], sys.argv[3:])
    for name in _PRELOADED:
        with contextlib.suppress(ImportError):  # another broker needs no Redis client
            importlib.import_module(name)
    gc.freeze()  # the prefork pool makes a full collection before each fork
    supervisor = _CelerySupervisor(command)
    journal = supervisor.supervise()

    # Only a worker gets here, and it ends as any Python process does.
    importlib.invalidate_caches()
    command.enter()
    reloader.generation = supervisor.generation
    is_reload = supervisor.generation > 1
    generation = _generation.begin(journal, command, is_reload)
    SupervisedWorker(generation, is_reload, supervisor.revoked).attach()
    command.run()


def _log(text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have gone
        print(f"shunter: {text}", file=sys.stderr, flush=True)


@dataclass
class _ForkedWorker:
    pid: int
    journal: Journal
    status: int | None = None
    is_announced: bool = False

    def has_ended(self) -> bool:
        if self.status is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid:
                self.status = os.waitstatus_to_exitcode(status)
        return self.status is not None

    def send(self, number: int) -> None:
        if not self.has_ended():
            os.kill(self.pid, number)


class _CelerySupervisor:
    _current: _ForkedWorker

    def __init__(self, command: CommandLine) -> None:
        self.generation = 0
        self.revoked: Revoked | None = None
        self._roots = reloader_internals.Roots(command.project_folders())
        self._folder = tempfile.mkdtemp(prefix="shunter-celery-")
        # Earlier workers, which have made way and are finishing their jobs.
        self._finishing: list[_ForkedWorker] = []
        self._is_stopping = False
        self._changed: set[str] = set()
        self._changed_at: float | None = None
        self._signals: list[int] = []
        self._handlers = {
            number: signal.signal(number, lambda number, _: self._signals.append(number))
            for number in _SIGNALS
        }

    def supervise(self) -> Journal:
        """Return in each new worker. In the supervisor, raise SystemExit at the end."""
        supervisor = os.getpid()
        try:
            while not self._is_stopping:
                self.generation += 1
                journal = Journal(os.path.join(self._folder, str(self.generation)))
                open(journal.path, "xb").close()
                if not (pid := self._fork()):
                    return journal
                self._current = _ForkedWorker(pid, journal)
                self._watch()
                self._retire()
            while not self._current.has_ended() or self._finishing:
                self._pause(_BUSY_SECONDS)
            raise SystemExit(max(self._current.status or 0, 0) if journal.is_ready else 0)
        finally:
            if os.getpid() == supervisor:
                shutil.rmtree(self._folder, ignore_errors=True)

    def _fork(self) -> int:
        # A signal for the worker must not meet our handlers in it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        if not (pid := os.fork()):
            for number, handler in self._handlers.items():
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return pid

    def _watch(self) -> None:
        """Watch the current worker until its code is outdated, or the supervisor is to stop."""
        worker, journal = self._current, self._current.journal
        beside = len(self._finishing)
        has_reported_end = False
        while not self._is_stopping:
            # In this order, so that we have read all that a worker wrote before it ended.
            has_ended = worker.has_ended()
            began = time.thread_time()
            if journal.check():
                return
            pause = max(_IDLE_SECONDS, min((time.thread_time() - began) / _POLLING_SHARE, 1))
            if journal.is_ready and not worker.is_announced:
                self._announce()
            if has_ended and journal.is_ready and worker.status == 0:
                self._stop(signal.SIGTERM)  # someone has shut it down
            elif has_ended and not journal.is_ready and len(self._finishing) < beside:
                return  # it may have needed a port or a lock that an earlier worker held
            elif has_ended and not has_reported_end:
                has_reported_end = True
                self._report_end()
            self._pause(pause if journal.is_ready or has_ended else _BUSY_SECONDS * 5)

    def _retire(self) -> None:
        """Tell the current worker to retire, and wait until the next one may start."""
        worker, journal = self._current, self._current.journal
        self._changed_at = self._changed_at or time.monotonic()
        next_signal = 0.0
        while not (self._is_stopping or worker.has_ended() or journal.has_made_way):
            if time.monotonic() > next_signal:
                next_signal = time.monotonic() + _REMINDER_SECONDS
                worker.send(RETIRE)
            self._pause(_BUSY_SECONDS)
            journal.read()
        if self._is_stopping:
            return
        journal.read()
        self.revoked = journal.revoked or self.revoked
        self._finishing.append(worker)
        changed = journal.stamps.changed()
        for pause in reloader_internals.settle(journal.stamps, changed):
            time.sleep(pause)
        self._changed |= changed or (journal.outdated.paths if journal.outdated else set())
        self._pause(0)

    def _announce(self) -> None:
        self._current.is_announced = True
        if self._changed_at is None:
            _log("The worker will restart when its code is saved.")
            return
        names = sorted(map(self._roots.shorten, self._changed))
        cause = f"for {name_the_first(names)}" if names else "as asked"
        _log(f"Restarted the worker {cause} in {time.monotonic() - self._changed_at:.1f} s.")
        self._changed, self._changed_at = set(), None

    def _report_end(self) -> None:
        status = self._current.status or 0
        what = "ended" if self._current.journal.is_ready else "could not start"
        how = f"signal {-status}" if status < 0 else f"exit status {status}"
        _log(f"The worker {what} ({how}). Jobs stay in their queues until the next save.")
        self._changed_at = None

    def _pause(self, seconds: float) -> None:
        time.sleep(seconds)
        for worker in [it for it in self._finishing if it.has_ended()]:
            self._finishing.remove(worker)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(worker.journal.path)
        while self._signals:
            self._handle_signal(self._signals.pop(0))

    def _handle_signal(self, number: int) -> None:
        if number == signal.SIGUSR1:
            self._current.send(number)
        elif number == signal.SIGHUP and not sys.stdout.isatty():
            self._current.journal.write(Outdated(frozenset()))
        else:
            # A terminal sends Ctrl-C to the workers too, and Celery takes a second one for an order
            # to kill the running jobs. SIGTERM can be repeated.
            self._stop(signal.SIGQUIT if number == signal.SIGQUIT else signal.SIGTERM)

    def _stop(self, number: int) -> None:
        self._is_stopping = True
        for worker in [self._current, *self._finishing]:
            worker.send(number)
