"""The keeper's record of each ractor, from its start until no process has a handle on it."""

from __future__ import annotations

import contextlib
import os
import signal
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable

from .._transport.descriptors import Descriptor
from .._transport.mailbox import Mailbox
from .._transport.protocol import INTERRUPT_SIGNAL
from .port_registry import PortRegistry
from .processes import describe_end, send_signal
from .request import KeeperRequest
from .timers import Timers

# A handle in an unread message is not counted as held, so the records of ractors that have
# travelled are kept a while longer: the latest ones, within these bounds.
_MOST_UNHELD = 4096
_MOST_UNHELD_BYTES = 64 * 1024 * 1024
_SECONDS_TO_NOTICE_A_FAILURE = 1.0
# A ractor is not signalled for this long after its start, so that an interrupt that was already
# queued usually finds the ractor's function inside its `try` block.
_INTERRUPT_DELAY_SECONDS = 0.02


class RactorRecord:
    def __init__(self, ractor: int, label: str) -> None:
        self.id = ractor
        self.label = label
        self.pid: int | None = None
        self.task: tuple[bytes, list[Descriptor]] | None = None
        self.begun = 0.0
        self.interruptible = True
        self.interrupts: deque[bytes] = deque()
        self.offers: dict[int, tuple[bytes, Mailbox]] = {}
        self.watchers: dict[tuple[int, bool], KeeperRequest] = {}
        self.ended = False
        self.how: str | None = None  # Empty if it returned.
        self.returncode: int | None = None
        self.error: bytes | None = None
        self.value: bytes | None = None
        self.taker: int | None = None
        self.holds = 0
        self.travelled = False

    @property
    def size(self) -> int:
        return len(self.value or b"") + len(self.error or b"")


class Ractors:
    def __init__(
        self, registry: PortRegistry, timers: Timers, when_ended: Callable[[int], None]
    ) -> None:
        self._registry = registry
        self._timers = timers
        self._when_ended = when_ended
        self._records: dict[int, RactorRecord] = {}
        self.living: dict[int, RactorRecord] = {}
        self._holds: defaultdict[int, Counter[int]] = defaultdict(Counter)  # By holder.
        self._unheld: dict[int, int] = {}  # Sizes, oldest first.
        self._unheld_bytes = 0
        self._unnoticed: dict[int, str] = {}

    def add(self, ractor: int, label: str, holder: int, mailbox: Mailbox) -> RactorRecord:
        record = self._records[ractor] = self.living[ractor] = RactorRecord(ractor, label)
        self._registry.add(ractor, ractor, mailbox)
        self._hold(holder, record)
        return record

    def exited(self, ractor: int, returncode: int) -> None:
        self.end(ractor, describe_end(returncode), returncode)

    def end(self, ractor: int, how: str, returncode: int | None = None) -> None:
        if (record := self.living.pop(ractor, None)) is None:
            return
        record.ended, record.returncode = True, returncode
        if record.how is None:  # Otherwise it has said so itself, just before it exited.
            record.how = how
        record.task = None
        record.offers.clear()
        record.interrupts.clear()
        # Before anyone is told, so that whoever has joined it finds its ports closed.
        self._registry.close_ports_of(ractor)
        self._when_ended(ractor)
        while record.watchers:
            self._tell(record, record.watchers.popitem()[1])
        self._retire(record)
        self.release_all_of(ractor)

    def kill(self, ractor: int) -> None:
        if record := self.living.get(ractor):
            if record.pid is None:
                self.end(ractor, "was killed by SIGKILL before it started", -int(signal.SIGKILL))
            else:
                send_signal(record.pid, signal.SIGKILL)

    def release_all_of(self, holder: int) -> None:
        for ractor, count in self._holds.pop(holder, Counter()).items():
            self._release(ractor, count)

    def report_unnoticed(self) -> None:
        for ractor in list(self._unnoticed):
            self._report(ractor)

    # From the ractor's own process.

    def on_main(self, request: KeeperRequest, pid: int, interruptible: bool) -> None:
        main = request.sender
        record = self.add(main, "main", main, Mailbox(main, *request.descriptors))
        record.pid, record.interruptible = pid, interruptible

    def on_return(self, request: KeeperRequest, value: bytes) -> None:
        if record := self.living.get(request.sender):
            record.how, record.value = "", value

    def on_fail(self, request: KeeperRequest, how: str, error: bytes, report: str) -> None:
        if record := self.living.get(request.sender):
            record.how, record.error = how, error
            if report:
                self._unnoticed[ractor := record.id] = report
                self._timers.after(_SECONDS_TO_NOTICE_A_FAILURE, lambda: self._report(ractor))

    # From whoever has a handle.

    def on_count(self, request: KeeperRequest) -> None:
        request.answer(len(self.living))

    def on_status(self, request: KeeperRequest, ractor: int) -> None:
        record = self._records.get(ractor)
        request.answer((record and record.pid, ractor in self.living))

    def on_kill(self, request: KeeperRequest, ractor: int) -> None:
        self.kill(ractor)

    def on_watch(self, request: KeeperRequest, ractor: int, for_offers: bool) -> None:
        """Answer when the ractor has ended or, with `for_offers`, when it has yielded a value."""
        record = self._records.get(ractor)
        if record is None:
            request.answer("unknown")
        elif record.ended:
            self._tell(record, request)
        elif for_offers and record.offers:
            request.answer("offer")
        else:
            record.watchers[request.sender, for_offers] = request

    def on_take_value(self, request: KeeperRequest, ractor: int) -> None:
        record = self._records.get(ractor)
        if record is None or record.taker not in (None, request.sender):
            request.answer(None)
            return
        record.taker = request.sender
        request.answer(record.value)

    def _tell(self, record: RactorRecord, watcher: KeeperRequest) -> None:
        self._unnoticed.pop(record.id, None)
        watcher.answer((record.how, record.error, record.returncode, record.pid))

    def _report(self, ractor: int) -> None:
        if report := self._unnoticed.pop(ractor, None):
            with contextlib.suppress(OSError):
                os.write(2, report.encode(errors="backslashreplace"))

    # yield_ and take.

    def on_offer(self, request: KeeperRequest, receipt_port: int, message: bytes) -> None:
        if record := self.living.get(request.sender):
            record.offers[receipt_port] = (message, Mailbox(receipt_port, *request.descriptors))
            for key in [key for key in record.watchers if key[1]]:
                record.watchers.pop(key).answer("offer")

    def on_withdraw_offer(self, request: KeeperRequest, receipt_port: int) -> None:
        record = self.living.get(request.sender)
        request.answer(bool(record and record.offers.pop(receipt_port, None)))

    def on_take_offer(self, request: KeeperRequest, ractor: int) -> None:
        record = self.living.get(ractor)
        if record is None or not record.offers:
            request.answer(None)
            return
        message, receipts = record.offers.pop(next(iter(record.offers)))
        request.answer(message)
        receipts.append(b"")

    # Interrupts.

    def on_interrupt(self, request: KeeperRequest, ractor: int, error: bytes) -> None:
        record = self.living.get(ractor)
        if record is None or not record.interruptible:
            request.answer("uninterruptible" if record else "ended")
            return
        record.interrupts.append(error)
        if len(record.interrupts) == 1:
            self._signal_interrupt(ractor, 0.001)
        request.answer("queued")

    def on_next_interrupt(self, request: KeeperRequest) -> None:
        record = self.living.get(request.sender)
        request.answer(record.interrupts.popleft() if record and record.interrupts else None)

    def _signal_interrupt(self, ractor: int, pause: float) -> None:
        """Signal the ractor repeatedly until it has fetched its interrupts.

        One signal is not enough, because the ractor ignores it inside uninterruptible code.
        """
        record = self.living.get(ractor)
        if record and record.interrupts:
            if (
                record.pid is not None
                and time.monotonic() > record.begun + _INTERRUPT_DELAY_SECONDS
            ):
                send_signal(record.pid, INTERRUPT_SIGNAL)
            self._timers.after(
                pause, lambda: self._signal_interrupt(ractor, min(pause * 1.05, 0.25))
            )

    # How long a record is kept.

    def on_hold(self, request: KeeperRequest, ractor: int) -> None:
        if record := self._records.get(ractor):
            self._hold(request.sender, record)

    def on_travel(self, request: KeeperRequest, ractor: int) -> None:
        if record := self._records.get(ractor):
            record.travelled = True

    def on_let_go(self, request: KeeperRequest, ractor: int) -> None:
        holds = self._holds.get(request.sender)
        if holds and holds[ractor]:
            holds[ractor] -= 1
            if not holds[ractor]:
                del holds[ractor]
            self._release(ractor, 1)

    def _hold(self, holder: int, record: RactorRecord) -> None:
        self._holds[holder][record.id] += 1
        record.holds += 1
        self._unheld_bytes -= self._unheld.pop(record.id, 0)

    def _release(self, ractor: int, count: int) -> None:
        record = self._records[ractor]
        record.holds -= count
        self._retire(record)

    def _retire(self, record: RactorRecord) -> None:
        if record.holds or not record.ended:
            return
        if not record.travelled:
            self._forget(record.id)
            return
        size = self._unheld[record.id] = record.size + self._registry.bytes_at(-record.id)
        self._unheld_bytes += size
        while len(self._unheld) > _MOST_UNHELD or (
            self._unheld_bytes > _MOST_UNHELD_BYTES and len(self._unheld) > 1
        ):
            self._forget(next(iter(self._unheld)))

    def _forget(self, ractor: int) -> None:
        del self._records[ractor]
        self._unheld_bytes -= self._unheld.pop(ractor, 0)
        self._registry.drop_parcels(-ractor)  # The address of what a ractor yields and returns.
