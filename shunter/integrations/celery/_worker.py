"""The life of a supervised worker's main process, from its start to its retirement."""

import os
import signal
import time
from typing import Any

from celery import signals
from celery.worker import state
from celery.worker.consumer import Control

from . import _broker as broker
from ._admission import JobAdmission
from ._generation import CeleryGeneration
from ._journal import MadeWay, Revoked, TakingJobs

# From the supervisor, and repeated, for a worker whose loop is not running to read the journal.
# While the application is being imported, which may never finish, it simply ends the process.
RETIRE = signal.SIGUSR2

_TICK_SECONDS = 0.05
# How long running jobs may hold up the next worker, which otherwise starts after this one's end.
_GRACE_SECONDS = 1.0
_BROKER_WAIT_SECONDS = 2.0
_SIGNALS_BEFORE_STUCK = 3


class SupervisedWorker:
    def __init__(
        self, generation: CeleryGeneration, is_reload: bool, revoked: Revoked | None
    ) -> None:
        self._generation = generation
        self._journal = generation.journal
        self._is_reload = is_reload
        self._supervisor = os.getppid()
        self._consumer: Any = None
        self._signals_heard = 0
        self._retiring_since: float | None = None
        self._has_made_way = False
        if revoked is not None:
            state.revoked.update(revoked.ids)
            state.revoked_stamps.update(revoked.stamps)

    def attach(self) -> None:
        signals.worker_init.connect(self._on_init, weak=False)
        signals.celeryd_after_setup.connect(self._on_setup, weak=False)
        signals.worker_ready.connect(self._on_ready, weak=False)
        signals.worker_shutdown.connect(self._on_shutdown, weak=False)

    def _on_init(self, sender: Any, **_: object) -> None:
        self._generation.end_startup()
        signal.signal(RETIRE, self._on_signal)
        # Jobs must wait for a free process on this side of the admission.
        sender.pool_putlocks = True
        if self._is_reload:
            sender.purge = False
            sender.quiet = True
            # It takes a second, to ask other workers for the revoked jobs that we have inherited.
            sender.options["without_mingle"] = True

    def _on_setup(self, instance: Any, **_: object) -> None:
        self._worker, self._consumer = instance, instance.consumer
        self._admission = JobAdmission(self._consumer, self._journal)
        signals.worker_process_init.connect(self._on_process_init, weak=False)
        if instance.hub is not None:
            instance.timer.call_repeatedly(_TICK_SECONDS, self._tick)
        else:  # the timer has a thread of its own, and the connection is not for sharing
            instance.timer.call_repeatedly(_TICK_SECONDS, self._consumer.call_soon, (self._tick,))

    def _on_process_init(self, **_: object) -> None:
        # Connected this late to come after every receiver of the application's.
        signals.worker_process_shutdown.connect(self._on_process_shutdown, weak=False)

    def _on_process_shutdown(self, exitcode: int, **_: object) -> None:
        """Exit an outdated pool process at once. It would otherwise sleep for a second first."""
        self._journal.read()
        if self._journal.outdated is not None:
            os._exit(exitcode)

    def _on_ready(self, **_: object) -> None:
        broker.shorten_waits(self._consumer.task_consumer)
        self._journal.write(TakingJobs())

    def _on_signal(self, *_: object) -> None:
        self._signals_heard += 1
        if self._consumer is None:
            # It is being set up, and may be writing its state file. But it may also be stuck.
            if self._signals_heard > _SIGNALS_BEFORE_STUCK:
                os._exit(1)
        elif self._consumer.connection is None:  # there are no ticks while it tries to connect
            _shut_down()

    def _tick(self) -> None:
        if os.getppid() != self._supervisor:
            _shut_down()
        # During a shutdown, the prefork pool fires timers from another thread.
        elif state.should_stop is None and not state.should_terminate:  # noqa: SIM102
            if self._admission.has_closed():
                self._retire()

    def _retire(self) -> None:
        """Take the next step towards retiring. This is called at each tick.

        It must not block, because acknowledgements and time limits need the loop to keep running.
        """
        if self._retiring_since is None:
            self._retiring_since = time.monotonic()
        waited = time.monotonic() - self._retiring_since
        task_consumer = self._consumer.task_consumer
        broker.stop_consuming(task_consumer)
        if broker.is_waiting(task_consumer) and waited < _BROKER_WAIT_SECONDS:
            return
        # What came over a connection that was lost has been given back with it.
        unstarted = self._admission.take_unstarted()
        broker.give_back([it for it in unstarted if it.channel is task_consumer.channel])
        running = self._admission.running()
        if not running:
            _shut_down()
        elif waited > _GRACE_SECONDS and not self._has_made_way and self._can_overlap(running):
            self._make_way()

    def _can_overlap(self, running: int) -> bool:
        """Return whether the next worker may start while this one finishes its jobs.

        If no slot is free, the next job would have had to wait even without a reload.
        """
        worker = self._worker
        has_exclusive_file = worker.pidfile or worker.statedb or worker.beat
        slots = worker.max_concurrency or worker.pool.num_processes
        return running < slots and not has_exclusive_file

    def _make_way(self) -> None:
        self._has_made_way = True
        for step in self._consumer.steps:
            if isinstance(step, Control):  # the next worker answers to the same name
                step.stop(self._consumer)
        self._save_revoked_jobs()
        self._journal.write(MadeWay())

    def _save_revoked_jobs(self) -> None:
        self._journal.write(Revoked(list(state.revoked), dict(state.revoked_stamps)))

    def _on_shutdown(self, **_: object) -> None:
        self._save_revoked_jobs()
        if self._journal.outdated is not None:
            self._generation.announce_unload()


def _shut_down() -> None:
    """Begin Celery's warm shutdown, which lets running jobs finish."""
    if state.should_stop is None:
        state.should_stop = 0
