"""Real threads and tasks that hang, and the means to report on them."""

import asyncio
import contextlib
import threading

from fastapi import FastAPI

import shunter
from shunter._locks._gathering.capture import capture
from shunter._locks._judging.diagnosis import Diagnosis
from tests.support import eventually

LIMIT = 20


class Cache:
    def __init__(self):
        self.guard = threading.Lock()

    def fill(self, then):
        with self.guard:
            then()


stock = threading.Lock()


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


def undo(lock):
    """Ends a deadlock of threads, one of which then finds its lock released already."""
    with contextlib.suppress(RuntimeError):
        lock.release()


@contextlib.contextmanager
def holding(lock):
    with lock:
        yield


def directly(lock, then):
    with lock:
        then()


def by_global():
    with stock:
        pass


def cross(stage, first, second):
    both = threading.Barrier(2, timeout=LIMIT)
    stage.request("a", lambda: directly(first, lambda: (both.wait(), directly(second, int))))
    stage.request("b", lambda: directly(second, lambda: (both.wait(), directly(first, int))))
